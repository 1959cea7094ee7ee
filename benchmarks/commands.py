"""Times whole commands, from an empty project: python benchmarks/commands.py [overhead] [trials]

`overhead` runs a job so tiny that nearly all of its processor time is imports, DVC, MLflow and Prefect.
`trials` runs a tiny search with 10 trials and with 100. The seconds go to records/commands.json.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from memory import cost
from recording import add_records

from stillroom.core.config.text import read_mapping
from stillroom.core.files import dump_yaml, read_json

RECORDS = Path(__file__).with_name("records") / "commands.json"
_TINY = {"data": {"per_class": 20}, "teacher": {"model": "convnet"}, "train": {"epochs": 1, "batch_size": 20}}


def timed(folder: Path, *words: str) -> tuple[float, str]:
    """Seconds, and all that the command printed."""
    started = time.perf_counter()
    done = subprocess.run([sys.executable, "-m", *words], cwd=folder, capture_output=True, text=True, check=True)
    return time.perf_counter() - started, done.stdout + done.stderr


def cpu_seconds(folder: Path, *words: str) -> float:
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    timed(folder, *words)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def start_project(folder: Path, values: dict[str, Any]) -> None:
    timed(folder, "stillroom", "init")
    (folder / "params.yaml").write_text(dump_yaml(read_mapping(folder / "params.yaml") | values))


def overhead(folder: Path) -> dict[str, float]:
    generator = np.random.default_rng(0)
    np.savez(folder / "noise.npz", x=generator.integers(256, size=(100, 16, 16, 3), dtype="u1"), y=np.arange(100) % 2)
    start_project(folder, _TINY | {"data": {"source": "noise.npz"}, "search": {"strategy": "none"}})
    commands = {
        "dvc repro": ("dvc", "repro"),
        "cached stillroom run": ("stillroom", "run"),
        "stillroom --help": ("stillroom", "--help"),
    }
    return {f"{name}, CPU-seconds": cpu_seconds(folder, *words) for name, words in commands.items()}


def trials(root: Path) -> dict[str, float]:
    found = {}
    for count in (10, 100):
        (folder := root / str(count)).mkdir()
        search = {"strategy": "random", "budget": count, "options": {"proxy": 1}}
        (folder / "params.yaml").write_text(dump_yaml(_TINY | {"search": search}))
        for stage in ("data", "teacher"):
            timed(folder, "stillroom", "stage", stage)
        costs = cost(folder, "stage", "search")
        trained = len(read_json(folder / "artifacts/search/record.json")["trials"])
        found |= {f"{trained} trials, {unit}": value for unit, value in costs.items()}
    return found


def main(*names: str) -> None:
    for case in (overhead, trials):
        if case.__name__ in names or not names:
            with tempfile.TemporaryDirectory() as folder:
                found = {name: round(value, 2) for name, value in case(Path(folder)).items()}
            add_records(RECORDS, {case.__name__: {"threads": torch.get_num_threads()} | found})
            print(found, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
