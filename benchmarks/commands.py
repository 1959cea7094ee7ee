"""Times whole commands, from an empty project: python benchmarks/commands.py PARAMS [desk] [overhead] [trials]

`desk` runs PARAMS under `dvc repro`, between two timings of the peers' steps on the same job.
`overhead` runs a job so tiny that nearly all of its processor time is imports, DVC, MLflow and Prefect.
`trials` runs a tiny search with 10 trials and with 100. The seconds go to records/commands.json.
"""

import re
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import peers
import torch
from memory import cost
from recording import add_records
from speed import peer_networks

from stillroom.core.config.params_file import load_settings
from stillroom.core.config.text import read_mapping
from stillroom.core.data.ingest import Sources, build_store
from stillroom.core.data.store import open_data
from stillroom.core.files import dump_yaml, read_json
from stillroom.core.training.job_builder import JobBuilder

RECORDS = Path(__file__).with_name("records") / "commands.json"
PEER_STEPS = 20
_TINY = {"data": {"per_class": 20}, "teacher": {"model": "convnet"}, "train": {"epochs": 1, "batch_size": 20}}


def timed(folder: Path, *words: str) -> tuple[float, str]:
    """Seconds, and all that the command printed."""
    started = time.perf_counter()
    done = subprocess.run([sys.executable, "-m", *words], cwd=folder, capture_output=True, text=True, check=True)
    return time.perf_counter() - started, done.stdout + done.stderr


def start_project(folder: Path, values: dict[str, Any]) -> None:
    timed(folder, "stillroom", "init")
    (folder / "params.yaml").write_text(dump_yaml(read_mapping(folder / "params.yaml") | values))


def desk(params: Path, folder: Path) -> dict[str, float]:
    settings, registry = load_settings(params, [])
    build_store(Sources.open(settings.data, registry), settings.data, folder / "store", with_test=False)
    builder, batch = JobBuilder(settings, registry, open_data(folder / "store")), settings.train.batch_size
    loops = {"plain loop": peers.plain, "torchdistill": partial(peers.torchdistill, crd=False)}
    steps: dict[str, list[float]] = {name: [] for name in loops}

    def time_peers() -> None:
        for name, loop in loops.items():
            steps[name] += peers.step_seconds(
                loop(*peer_networks(builder), peers.Pictures(builder.data), batch), PEER_STEPS
            )

    start_project(folder, settings.model_dump(mode="json", exclude_unset=True))
    time_peers()
    whole, output = timed(folder, "dvc", "repro")
    time_peers()
    print(output)
    stages = re.findall(r"^(?:data|teacher|baseline|search|distill|evaluate): done in (\d+) s", output, re.M)
    count = builder.baseline_job().steps
    return {
        "dvc repro": whole,
        "its stages' own work": sum(map(int, stages)),
        **{f"{name}, distillation alone": count * statistics.median(seconds) for name, seconds in steps.items()},
    }


def overhead(params: Path, folder: Path) -> dict[str, float]:
    def worked() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    generator = np.random.default_rng(0)
    np.savez(folder / "noise.npz", x=generator.integers(256, size=(100, 16, 16, 3), dtype="u1"), y=np.arange(100) % 2)
    start_project(folder, _TINY | {"data": {"source": "noise.npz"}, "search": {"strategy": "none"}})
    commands = {
        "dvc repro": ("dvc", "repro"),
        "cached stillroom run, making Prefect's database": ("stillroom", "run"),
        "cached stillroom run": ("stillroom", "run"),
        "stillroom --help": ("stillroom", "--help"),
    }
    found = {}
    for name, words in commands.items():
        before = worked()
        found[f"{name}, seconds"] = timed(folder, *words)[0]
        found[f"{name}, CPU-seconds"] = worked() - before
    return found


def trials(params: Path, root: Path) -> dict[str, float]:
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


def main(params: str, *names: str) -> None:
    for case in (desk, overhead, trials):
        if case.__name__ in names or not names:
            with tempfile.TemporaryDirectory() as folder:
                found = {name: round(value, 2) for name, value in case(Path(params), Path(folder)).items()}
            add_records(RECORDS, {case.__name__: {"threads": torch.get_num_threads()} | found})
            print(found, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
