"""Trains rows of desk_rows.yaml, and stores their test figures in records/desk.json.

python benchmarks/desk.py PARAMS ROW_OR_TABLE... [key.path=value ...]

The variable SEEDS caps each row's number of seeds.
"""

import json
import logging
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from recording import add_records

from stillroom.core.files import digest, read_json
from stillroom.core.networks.saved import load_network
from stillroom.core.recipe import load_recipe
from stillroom.core.text import read_mapping
from stillroom.flows import environment
from stillroom.flows.launch import launch
from stillroom.flows.pipeline import as_flow, run_stages
from stillroom.flows.project import Project
from stillroom.flows.session import Session, open_session
from stillroom.flows.stages.evaluate import score_on_test
from stillroom.flows.stages.training import Training
from stillroom.flows.steps import Step

TABLES = read_mapping(Path(__file__).with_name("desk_rows.yaml"))
RECORDS = Path(__file__).with_name("records") / "desk.json"
_FIGURES = ("top1", "many_shot", "medium_shot", "few_shot", "parameters", "size_mb")


def final_steps(session: Session, params: Path, overrides: Sequence[str], name: str) -> Iterator[Step]:
    """A row's training for each seed, after whatever comes before it."""
    row = next(table[name] for table in TABLES.values() if name in table)
    own = [*overrides, *(item.format(source=session.project.settings.data.source) for item in row.get("set", []))]
    own += [
        f"recipe={json.dumps(row.get('recipe', name))}",
        f"search={json.dumps(row.get('search', {'strategy': 'none'}))}",
    ]
    for seed in range(min(row.get("seeds", 1), int(os.environ.get("SEEDS", 99)))):
        if seed == 0 or row.get("search_each"):
            project = Project.open(params, [*own, f"seed={seed}"], Path("rows", digest([name, seed])[:8]))
            run_stages(Session(project, session.tracker, session.parent), ["data", "teacher", "search"])
        recipe, start = (
            load_recipe(project.out / "search/recipe.yaml", project.registry),
            project.out / "search/start/state.pt",
        )
        training = Training(
            None if name == "alone" else recipe, seed - project.settings.seed, start if start.exists() else None
        )
        yield training.step(project, name)


def measure(session: Session, params: Path, overrides: Sequence[str], names: Sequence[str]) -> None:
    steps = [step for name in names for step in final_steps(session, params, overrides, name)]
    rows: dict[str, list[dict[str, Any]]] = {}
    for step, record in zip(steps, session.run_all([(step, {}) for step in steps]), strict=True):
        network = load_network(step.files, step.project.registry, "student")
        figures = score_on_test(step.project, {"student": network})["student"].figures
        run = {key: figures[key] for key in _FIGURES if key in figures}
        run |= {"val_top1": record["metrics"]["val_top1"], "cpu_seconds": record["cpu_seconds"]}
        run |= {key: value for key, value in record["metrics"].items() if key.endswith("steps")}
        run |= {"member": record["member"]} if len(record["history"][0]["members"]) > 1 else {}
        if trials := read_json(step.project.out / "search/record.json")["trials"]:
            run |= {
                "search_cost": trials[-1]["cost"],
                "found": load_recipe(step.project.out / "search/recipe.yaml", step.project.registry).plain(),
            }
        rows.setdefault(step.name, []).append({k: round(v, 3) if isinstance(v, float) else v for k, v in run.items()})
        print(step.name, run, flush=True)
    add_records(RECORDS, rows)


def main(params: str, *words: str) -> None:
    environment.prepare()
    overrides = [word for word in words if "=" in word]
    names = [name for word in words if "=" not in word for name in TABLES.get(word, [word])]
    with launch(Path(params), overrides, Path("rows")) as (project, server), open_session(project, "desk") as session:
        as_flow("stillroom-desk", project, server, lambda: measure(session, Path(params), overrides, names))


if __name__ == "__main__":
    logging.basicConfig(format="%(message)s")
    logging.getLogger("stillroom").setLevel(logging.INFO)
    main(*sys.argv[1:])
