"""`stillroom compare`: several recipes and seeds under one teacher and schedule."""

import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.contracts.recipe import Recipe
from stillroom.core.errors import StillroomError
from stillroom.core.files import csv_text, read_json, write_json, write_text
from stillroom.core.models.saved import load_network
from stillroom.core.search.comparison import average_relative_improvement
from stillroom.core.search.obstacles import obstacle
from stillroom.flows.caching.fingerprints import code_digest
from stillroom.flows.caching.steps import Step
from stillroom.flows.checks.preflight import preflight
from stillroom.flows.project import Project
from stillroom.flows.report import charts
from stillroom.flows.stages import data, teacher
from stillroom.flows.stages.evaluate import score_on_test
from stillroom.flows.stages.students import training_params
from stillroom.flows.stages.training import RECORD_VERSION, Training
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
    for name, recipe in recipes.items():
        if recipe and (why := obstacle(preflight(project), recipe)):
            raise StillroomError(f"{name}: {why}")
    teacher.run(pipeline)
    metric = project.builder.task.metric
    title, validated = project.builder.task.titles[metric], f"val_{metric}"
    names = [name for name, recipe in recipes.items() if recipe or project.builder.data.train.labeled]
    plan = [(name, seed) for seed in range(seeds) for name in names]
    steps = [
        Training(recipes[name], seed).step(project, f"{name}, seed {project.settings.seed + seed}")
        for name, seed in plan
    ]
    params = [training_params(project, recipes[name]) | {"seed": project.settings.seed + seed} for name, seed in plan]
    records = pipeline.run_all(list(zip(steps, params, strict=True)))

    def work(project: Project, files: Path, scratch: Path) -> None:
        runs: list[dict[str, Any]] = []
        for (name, seed), step, record in zip(plan, steps, records, strict=True):
            figures = score_on_test(project, {name: load_network(step.files, project.registry, name)})[name].figures
            kept = {key: record[key] for key in ("member", "seconds", "cpu_seconds")}
            kept[validated] = record["metrics"][validated]
            runs.append({"recipe": name, "seed": project.settings.seed + seed} | figures | kept)
        table: dict[str, Any] = summarize(runs, metric) | {"metric": metric, "title": title}
        write_json(files / "comparison.json", {"version": RECORD_VERSION, "runs": runs} | table)
        columns = ("recipe", "seeds", metric, "spread", "gain", "ari", validated, "parameters", "seconds")
        write_text(files / "table.csv", csv_text(table["rows"], columns))
        scores = {name: [run[metric] for run in runs if run["recipe"] == name] for name in names}
        write_text(files / "plot.svg", charts.spreads(scores, f"{title} on test (%): each seed, and the mean"))

    inputs = [
        plan,
        [project.digest_of(step.files) for step in steps],
        project.digest_of(project.out / "data"),
        code_digest(run),
    ]
    step = Step(project, "comparison", inputs, work)
    with pipeline.child("comparison", {"recipes": names, "seeds": seeds}) as tracked:
        pipeline.run(step, tracked)
        comparison = read_json(step.files / "comparison.json")
        tracked.log_metrics({row["recipe"]: row for row in comparison["rows"]})
    step.publish("compare")
    return comparison


def summarize(runs: Sequence[dict[str, Any]], metric: str) -> dict[str, Any]:
    """A row for each recipe. ARI is over Hinton if that ran, and else over the first recipe."""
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
        row["gain"] = row["ari"] = None
        if _BASELINE in rows and name != _BASELINE and reference:
            alone = rows[_BASELINE][metric]
            ari = average_relative_improvement([row[metric]], [rows[reference][metric]], [alone])
            row |= {"gain": row[metric] - alone, "ari": "undefined" if ari is None else ari}
    return {"reference": reference, "rows": list(rows.values())}
