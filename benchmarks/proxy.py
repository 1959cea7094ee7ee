"""Does a short trial predict a full one? Trains varied recipes both ways and stores the rank correlations.

python benchmarks/proxy.py PARAMS [key.path=value ...]

A full run that records/proxy.json holds already is not repeated. Delete the file to train them all.
"""

import logging
import sys
from pathlib import Path
from typing import Any

from scipy.stats import spearmanr

from stillroom.core.files import read_json, write_json
from stillroom.core.recipe import load_recipe
from stillroom.core.search import timed
from stillroom.core.strategy import Trial, TrialResult
from stillroom.core.text import parse_yaml
from stillroom.flows import environment
from stillroom.flows.launch import launch
from stillroom.flows.pipeline import as_flow, run_stages
from stillroom.flows.session import Session, open_session
from stillroom.flows.stages.training import Training
from stillroom.plugins.search.kd_zero.evolution import paper_fitness

SHORT_SHARE = 2 / 15
RECORDS = Path(__file__).with_name("records") / "proxy.json"


def study(session: Session) -> dict[str, Any]:
    project = session.project
    run_stages(session, ["data", "teacher"])
    specs = parse_yaml(Path(__file__).with_name("proxy_candidates.yaml").read_text(), "candidates")
    trials = [Trial(load_recipe(spec, project.registry), SHORT_SHARE * project.settings.train.epochs) for spec in specs]

    def metrics(trainings: dict[str, Training]) -> list[dict[str, float]]:
        steps = [(training.step(project, name), {}) for name, training in trainings.items()]
        return [record["metrics"] for record in session.run_all(steps)]

    named = {trial.recipe.name: trial for trial in trials}
    short = metrics({name: Training(timed(trial), is_trial=True) for name, trial in named.items()})
    full = read_json(RECORDS)["full_val_top1"] if RECORDS.exists() else {}
    missing = {name: Training(None if name == "alone" else named[name].recipe) for name in named if name not in full}
    full |= {name: each["val_top1"] for name, each in zip(missing, metrics(missing), strict=True)}
    columns = {
        "short_val_top1": [each["val_top1"] for each in short],
        "negated_paper_fitness": [-paper_fitness(TrialResult(trials[0], metrics=each)) for each in short],
        "negated_short_val_loss": [-each["val_loss"] for each in short],
    }
    final = [full[name] for name in named]
    return {
        "short_epochs": trials[0].epochs,
        "spearman": {name: spearmanr(values, final).statistic for name, values in columns.items()},
        "recipes": list(named),
        "full_val_top1": full,
    } | columns


def main(params: str, *overrides: str) -> None:
    environment.prepare()
    with launch(Path(params), overrides, Path("artifacts")) as (project, server), open_session(project, "proxy") as run:
        write_json(RECORDS, as_flow("stillroom-proxy", project, server, lambda: study(run)))


if __name__ == "__main__":
    logging.basicConfig(format="%(message)s")
    logging.getLogger("stillroom").setLevel(logging.INFO)
    main(*sys.argv[1:])
