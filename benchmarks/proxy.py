"""Does a short trial predict a full one? Trains varied recipes both ways and gives the rank correlations.

python benchmarks/proxy.py PARAMS [key.path=value ...]
"""

import logging
import sys
from pathlib import Path

from scipy.stats import spearmanr

from stillroom.core.files import write_json
from stillroom.core.recipe import load_recipe
from stillroom.core.search import timed
from stillroom.core.strategy import Trial, TrialResult
from stillroom.core.text import parse_yaml
from stillroom.flows import environment
from stillroom.flows.launch import locked
from stillroom.flows.pipeline import run_stages
from stillroom.flows.project import Project
from stillroom.flows.session import open_session
from stillroom.flows.stages.training import Training
from stillroom.plugins.search.kd_zero.evolution import paper_fitness

SHORT_SHARE = 2 / 15


def main(params: str, *overrides: str) -> None:
    environment.prepare()
    project = Project.open(Path(params), overrides)
    specs = parse_yaml(Path(__file__).with_name("proxy_candidates.yaml").read_text(), "candidates")
    rows = []
    with locked(project.state), open_session(project, "proxy study") as session:
        run_stages(session, ["data", "teacher"])
        for spec in specs:
            recipe = load_recipe(spec, project.registry)
            trial = Trial(recipe, SHORT_SHARE * project.settings.train.epochs)
            trainings = Training(timed(trial), is_trial=True), Training(None if spec == "alone" else recipe)
            short, full = session.run_all([(each.step(project, recipe.name), {}) for each in trainings])
            fitness = paper_fitness(TrialResult(trial, metrics=short["metrics"]))
            rows.append({"recipe": recipe.name, "short": short["metrics"], "paper_fitness": fitness})
            rows[-1]["full_val_top1"] = full["metrics"]["val_top1"]
            print(recipe.name, short["metrics"]["val_top1"], round(fitness, 2), rows[-1]["full_val_top1"], flush=True)
    final = [row["full_val_top1"] for row in rows]
    correlations = {
        "paper_fitness": spearmanr([-row["paper_fitness"] for row in rows], final).statistic,
        "short_accuracy": spearmanr([row["short"]["val_top1"] for row in rows], final).statistic,
    }
    write_json(project.out / "proxy.json", {"short_epochs": trial.epochs, "spearman": correlations, "rows": rows})
    print(correlations)


if __name__ == "__main__":
    logging.basicConfig(level=logging.WARNING)
    main(*sys.argv[1:])
