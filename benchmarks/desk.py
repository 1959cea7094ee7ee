"""Trains rows of desk_rows.yaml, and stores their test figures in records/desk.json.

python benchmarks/desk.py PARAMS ROW_OR_TABLE... [key.path=value ...]

Only the seeds that a row's record lacks are trained, so delete a row there to measure it again.
The variable SEEDS caps each row's number of seeds.
"""

import json
import logging
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from recording import add_records

from stillroom.core.compute.allocator import keep_freed_memory
from stillroom.core.compute.runtime import Runtime
from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.config.text import read_mapping
from stillroom.core.files import digest, read_json
from stillroom.core.networks.saved import load_network
from stillroom.flows.caching.steps import Step
from stillroom.flows.orchestration import environment_variables
from stillroom.flows.pipeline import run_flow, run_stages
from stillroom.flows.project import Project
from stillroom.flows.stages.evaluate import score_on_test
from stillroom.flows.stages.training import Training
from stillroom.flows.tracking.pipeline_run import PipelineRun

TABLES = read_mapping(Path(__file__).with_name("desk_rows.yaml"))
RECORDS = Path(__file__).with_name("records") / "desk.json"
_FIGURES = ("top1", "many_shot", "medium_shot", "few_shot", "parameters", "size_mb")


def row_named(name: str) -> dict[str, Any]:
    return next(table[name] for table in TABLES.values() if name in table)


def final_step(pipeline: PipelineRun, params: Path, overrides: Sequence[str], name: str, seed: int) -> Step:
    """A row's training for one seed, after whatever comes before it."""
    row = row_named(name)
    first = seed if row.get("search_each") else 0
    own = [*overrides, *(item.format(source=pipeline.project.settings.data.source) for item in row.get("set", []))]
    own += [
        f"recipe={json.dumps(row.get('recipe', name))}",
        f"search={json.dumps(row.get('search', {'strategy': 'none'}))}",
    ]
    project = Project.open(params, [*own, f"seed={first}"], Path("rows", digest([name, first])[:8]))
    run_stages(PipelineRun(project, pipeline.tracker, pipeline.parent), ["data", "teacher", "search"])
    recipe, start = (
        load_recipe(project.out / "search/recipe.yaml", project.registry),
        project.out / "search/start/state.pt",
    )
    return Training(None if name == "alone" else recipe, seed - first, start if start.exists() else None).step(
        project, name
    )


def measure(pipeline: PipelineRun, step: Step) -> dict[str, Any]:
    (record,) = pipeline.run_all([(step, {})])
    project = step.project
    figures = score_on_test(project, {"student": load_network(step.files, project.registry, "student")})
    run = {key: value for key, value in figures["student"].figures.items() if key in _FIGURES}
    run |= {"val_top1": record["metrics"]["val_top1"], "cpu_seconds": record["cpu_seconds"]}
    run["runtime"] = str(Runtime.choose(project.settings.runtime))
    if len(last := record["history"][-1]["members"]) > 1:
        run["member"] = record["member"]
        run |= {f"val_top1/{name}": each["val_top1"] for name, each in last.items() if "val_top1" in each}
    if trials := read_json(project.out / "search/record.json")["trials"]:
        found = load_recipe(project.out / "search/recipe.yaml", project.registry)
        run |= {"search_cost": trials[-1]["cost"], "found": found.plain()}
    return {key: round(value, 3) if isinstance(value, float) else value for key, value in run.items()}


def complete_rows(pipeline: PipelineRun, params: Path, words: Sequence[str]) -> None:
    overrides = [word for word in words if "=" in word]
    for name in (name for word in words if "=" not in word for name in TABLES.get(word, [word])):
        runs = read_json(RECORDS).get(name, []) if RECORDS.exists() else []
        for seed in range(len(runs), min(row_named(name).get("seeds", 1), int(os.environ.get("SEEDS", 99)))):
            runs.append(measure(pipeline, final_step(pipeline, params, overrides, name, seed)))
            add_records(RECORDS, {name: runs})
            print(name, runs[-1], flush=True)


def in_flow(params: Path, overrides: Sequence[str], work: Callable[[PipelineRun], None]) -> None:
    logging.basicConfig(format="%(message)s")
    logging.getLogger("stillroom").setLevel(logging.INFO)
    environment_variables.prepare()
    keep_freed_memory()
    run_flow("stillroom-desk", Project.open(params, overrides, Path("rows")), work, "desk")


def main(params: str, *words: str) -> None:
    overrides = [word for word in words if "=" in word]
    in_flow(Path(params), overrides, lambda pipeline: complete_rows(pipeline, Path(params), words))


if __name__ == "__main__":
    main(*sys.argv[1:])
