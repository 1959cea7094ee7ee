"""`stillroom compare`: several recipes and seeds under one teacher and schedule."""

import itertools
import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.contracts.recipe import Recipe
from stillroom.core.errors import StillroomError
from stillroom.core.experiment.records import RECORD_VERSION
from stillroom.core.experiment.scoring import Scorer
from stillroom.core.experiment.training import Outcome
from stillroom.core.experiment.workspace import Workspace
from stillroom.core.files import csv_text, read_json, write_json, write_text
from stillroom.core.search.comparison import average_relative_improvement
from stillroom.core.search.obstacles import obstacle
from stillroom.flows.caching.steps import Step
from stillroom.flows.project import Project
from stillroom.flows.report import charts
from stillroom.flows.stages import data, teacher
from stillroom.flows.stages.evaluate import scorer
from stillroom.flows.stages.plan import adopt_plan, show_plan
from stillroom.flows.stages.training import training_params, training_step, within_limit
from stillroom.flows.tracking.pipeline_run import PipelineRun

_BASELINE, _USUAL_REFERENCE = "alone", "hinton"


def load_recipes(project: Project, specs: Sequence[str]) -> dict[str, Recipe | None]:
    """By name, with the baseline first."""
    recipes: dict[str, Recipe | None] = {_BASELINE: None}
    for spec in dict.fromkeys(specs):
        if spec != _BASELINE:
            recipe = load_recipe(spec, project.registry)
            recipes[spec if recipe.name in recipes else recipe.name] = recipe
    return recipes


def run(pipeline: PipelineRun, recipes: dict[str, Recipe | None], seeds: int) -> dict[str, Any]:
    project = pipeline.project
    data.run(pipeline)
    adopt_plan(project)
    show_plan(project)
    for name, recipe in recipes.items():
        if recipe and (why := obstacle(project.rehearsed.students, recipe)):
            raise StillroomError(f"{name}: {why}")
    teacher.run(pipeline)
    experiment, first = within_limit(project), project.settings.seed
    names = [name for name, recipe in recipes.items() if recipe or experiment.data.train.labeled]
    steps: dict[tuple[str, int], tuple[Step, dict[str, Any]]] = {}
    for seed, name in itertools.product(range(seeds), names):
        training = experiment.training(recipe, seed=seed) if (recipe := recipes[name]) else experiment.baseline(seed)
        step = training_step(project, f"{name}, seed {first + seed}", training)
        steps[name, first + seed] = step, training_params(project, recipe) | {"seed": first + seed}
    pipeline.run_all(list(steps.values()))
    outcomes = {run: Outcome.read(step.files, project.registry) for run, (step, _) in steps.items()}
    step = Step(project, "comparison", _work, scorer(project), outcomes)
    with pipeline.child("comparison", {"recipes": names, "seeds": seeds}) as tracked:
        pipeline.run(step, tracked)
        comparison = read_json(step.files / "comparison.json")
        tracked.log_metrics({row["recipe"]: row for row in comparison["rows"]})
    step.publish("compare")
    return comparison


def _work(scorer: Scorer, outcomes: Mapping[tuple[str, int], Outcome], files: Path, workspace: Workspace) -> None:
    scorer = scorer if scorer.test.labeled else scorer.with_test_outputs(workspace.images, {})
    metric, runs = scorer.setup.task.metric, list[dict[str, Any]]()
    title, validated = scorer.setup.task.titles[metric], f"val_{metric}"
    for (name, seed), outcome in outcomes.items():
        assert outcome.network
        kept = {key: outcome.record[key] for key in ("member", "seconds", "cpu_seconds")}
        figures = scorer.score({name: outcome.network()})[name].figures
        runs.append({"recipe": name, "seed": seed} | figures | kept | {validated: outcome.record["metrics"][validated]})
    table: dict[str, Any] = summarize(runs, metric) | {"metric": metric, "title": title}
    write_json(files / "comparison.json", {"version": RECORD_VERSION, "runs": runs} | table)
    columns = (
        "recipe",
        "seeds",
        metric,
        "spread",
        "gain",
        "ari",
        validated,
        "parameters",
        "seconds",
        "val_gain",
        "rank",
    )
    write_text(files / "table.csv", csv_text(table["rows"], columns))
    scores = {
        row["recipe"]: [run[validated] for run in runs if run["recipe"] == row["recipe"]] for row in table["rows"]
    }
    write_text(files / "plot.svg", charts.spreads(scores, f"{title} on validation (%): each seed, and the mean"))


def summarize(runs: Sequence[dict[str, Any]], metric: str) -> dict[str, Any]:
    """A row for each recipe, ranked on validation. ARI is over Hinton if that ran, and else over the first recipe."""
    rows: dict[str, dict[str, Any]] = {}
    for name in dict.fromkeys(run["recipe"] for run in runs):
        own = [run for run in runs if run["recipe"] == name]
        means = {key: statistics.fmean(run[key] for run in own) for key in (metric, f"val_{metric}", "seconds")}
        spread = statistics.stdev(run[metric] for run in own) if len(own) > 1 else None
        rows[name] = {
            "recipe": name,
            "seeds": len(own),
            "spread": spread,
            "parameters": own[0]["parameters"],
        } | means
    others = [name for name in rows if name != _BASELINE]
    reference = _USUAL_REFERENCE if _USUAL_REFERENCE in rows else next(iter(others), None)
    for name, row in rows.items():
        row["gain"] = row["ari"] = row["val_gain"] = None
        row["rank"] = 1 + sum(other[f"val_{metric}"] > row[f"val_{metric}"] for other in rows.values())
        if _BASELINE in rows and name != _BASELINE and reference:
            alone = rows[_BASELINE][metric]
            ari = average_relative_improvement([row[metric]], [rows[reference][metric]], [alone])
            row |= {"gain": row[metric] - alone, "ari": "undefined" if ari is None else ari}
            row["val_gain"] = row[f"val_{metric}"] - rows[_BASELINE][f"val_{metric}"]
    return {"reference": reference, "rows": list(rows.values())}
