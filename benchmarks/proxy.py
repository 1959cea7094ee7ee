"""Does a short trial predict a full one? Trains varied recipes both ways and stores the rank correlations.

python benchmarks/proxy.py PARAMS [key.path=value ...]
"""

import sys
from pathlib import Path
from typing import Any

from desk import in_flow
from scipy.stats import spearmanr

from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.config.text import parse_yaml
from stillroom.core.contracts.strategy import Trial, TrialResult
from stillroom.core.files import write_json
from stillroom.core.search.driver import timed
from stillroom.flows.pipeline import run_stages
from stillroom.flows.stages.training import Training
from stillroom.flows.tracking.pipeline_run import PipelineRun
from stillroom.plugins.search.kd_zero.evolution import paper_fitness

SHORT_SHARE = 2 / 15
RECORDS = Path(__file__).with_name("records") / "proxy.json"


def study(pipeline: PipelineRun) -> dict[str, Any]:
    project = pipeline.project
    run_stages(pipeline, ["data", "teacher"])
    specs = parse_yaml(Path(__file__).with_name("proxy_candidates.yaml").read_text(), "candidates")
    trials = [Trial(load_recipe(spec, project.registry), SHORT_SHARE * project.settings.train.epochs) for spec in specs]

    def metrics(trainings: dict[str, Training]) -> list[dict[str, float]]:
        steps = [(training.step(project, name), {}) for name, training in trainings.items()]
        return [record["metrics"] for record in pipeline.run_all(steps)]

    named = {trial.recipe.name: trial for trial in trials}
    short = metrics({name: Training(timed(trial), is_trial=True) for name, trial in named.items()})
    full = metrics({name: Training(None if name == "alone" else trial.recipe) for name, trial in named.items()})
    columns = {
        "short_val_top1": [each["val_top1"] for each in short],
        "negated_paper_fitness": [-paper_fitness(TrialResult(trials[0], metrics=each)) for each in short],
        "negated_short_val_loss": [-each["val_loss"] for each in short],
    }
    final = [each["val_top1"] for each in full]
    return {
        "short_epochs": trials[0].epochs,
        "spearman": {name: spearmanr(values, final).statistic for name, values in columns.items()},
        "recipes": list(named),
        "full_val_top1": dict(zip(named, final, strict=True)),
    } | columns


if __name__ == "__main__":
    in_flow(Path(sys.argv[1]), sys.argv[2:], lambda pipeline: write_json(RECORDS, study(pipeline)))
