"""Training steps side by side, data loading included: python benchmarks/speed.py PARAMS [CASE] [key.path=value ...]

PARAMS is the desk benchmark's file, and CASE a teacher of PAIRS or `desk`.
The contestants take turns, and the medians go to records/speed.json.
"""

import itertools
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import peers
import torch
from recording import add_records

from stillroom.core.data.ingest import Sources, build_store
from stillroom.core.data.store import Data, Split, open_data
from stillroom.core.params import load_settings
from stillroom.core.recipe import load_recipe
from stillroom.core.registry import Registry
from stillroom.core.training.job import Job
from stillroom.core.training.loop import train
from stillroom.core.training.runtime import Runtime
from stillroom.core.workbench import Workbench
from stillroom.plugin import KnowledgeSource, hookimpl

RECORDS = Path(__file__).with_name("records") / "speed.json"
PAIRS = {"resnet56": "resnet20", "resnet32x4": "resnet8x4"}
TURNS, STEPS = 3, 2
"""Each turn times this many steps, after one that warms up."""
Contestant = Callable[[], Sequence[float]]
_ticks: dict[float, float] = {}


class Clock(KnowledgeSource):
    """Times the real loop from within."""

    needs = {"labels"}

    def forward(self, student: Any, teacher: Any, batch: Any) -> dict[str, torch.Tensor]:
        _ticks.setdefault(batch.progress, time.perf_counter())  # Once a step, however many students there are.
        return {}


@hookimpl
def stillroom_knowledge() -> dict[str, type[KnowledgeSource]]:
    return {"clock": Clock}


def ours(job: Job) -> list[float]:
    """Seconds for each step. The first tick follows a forward pass, and the second the first backward pass."""
    _ticks.clear()
    length = {"train": {"epochs": (STEPS + 2) / job.steps_per_epoch}, "sources": {"clock": 1}}
    train(replace(job, recipe=job.recipe.updated(length), is_trial=True))
    return [later - earlier for earlier, later in itertools.pairwise([*_ticks.values()][1:])]


def theirs(steps: Iterator[None]) -> list[float]:
    ticks = [time.perf_counter() for _ in itertools.islice(steps, STEPS + 1)]
    return [later - earlier for earlier, later in itertools.pairwise(ticks)]


def race(contestants: dict[str, Contestant], batch: int) -> dict[str, float]:
    """Images a second."""
    seconds = defaultdict(list)
    for _ in range(TURNS):
        for name, contestant in contestants.items():
            seconds[name] += contestant()
    speeds = {name: round(batch / statistics.median(values), 1) for name, values in seconds.items()}
    print(speeds, flush=True)
    return speeds


def first(split: Split, count: int) -> Split:
    return Split(split.images[:count], split.labels[:count])


def workbench(params: Path, overrides: Sequence[str], data: Data, cache: Path | None = None) -> Workbench:
    settings, _ = load_settings(params, overrides)
    registry = Registry([sys.modules[__name__]])
    bench = Workbench(settings, registry, data, cache=cache)
    return bench.with_teachers([bench.teacher_network(0)])


def against_peers(params: Path, overrides: Sequence[str], data: Data, cache: Path) -> dict[str, float]:
    live = workbench(params, overrides, data)
    # The cache is filled an epoch at a time, so this case has an epoch of only the steps that are timed.
    cached = workbench(params, overrides, replace(data, train=first(data.train, (STEPS + 2) * peers.BATCH)), cache)
    hinton, crd = (load_recipe(name, live.registry) for name in ("hinton", "crd"))
    pictures = peers.Pictures(data)

    def peer(loop: Callable[..., Iterator[None]], **options: bool) -> Contestant:
        student = live.network(live.settings.student, "student", len(data.classes))
        return partial(theirs, loop(live.teacher_network(0).module, student.module, pictures, **options))

    contestants = {
        "plain loop, hinton": peer(peers.plain),
        "torchdistill, hinton": peer(peers.torchdistill, crd=False),
        "stillroom, hinton": partial(ours, live.job(hinton)),
        "stillroom, hinton, cached": partial(ours, cached.job(hinton)),
        "torchdistill, crd": peer(peers.torchdistill, crd=True),
        "stillroom, crd": partial(ours, live.job(crd)),
    }
    return race(contestants, peers.BATCH)


def cohort_against_hinton(params: Path, overrides: Sequence[str], data: Data) -> dict[str, float]:
    bench = workbench(params, overrides, replace(data, train=first(data.train, 9000)))
    jobs = {name: bench.job(load_recipe(name, bench.registry)) for name in ("hinton", "modreduce")}
    return race({name: partial(ours, job) for name, job in jobs.items()}, bench.settings.train.batch_size)


def main(path: str, *words: str) -> None:
    params, overrides = Path(path), [word for word in words if "=" in word]
    cases = [word for word in words if "=" not in word] or [*PAIRS, "desk"]
    settings, registry = load_settings(params, [*overrides, "data.per_class=null"])
    runtime = {"runtime": str(Runtime.choose(settings.runtime)), "threads": torch.get_num_threads()}
    record = {}
    with tempfile.TemporaryDirectory() as folder:
        build_store(Sources.open(settings.data, registry), settings.data, Path(folder, "data"), with_test=False)
        data = open_data(Path(folder, "data"))
        data = replace(data, validation=first(data.validation, 2))
        for case in cases:
            own = [*overrides, "train.lr=0.001"]
            if case == "desk":
                record[case] = runtime | cohort_against_hinton(params, own, data)
                continue
            own += [f"teacher.model={case}", "teacher.weights=null", f"train.batch_size={peers.BATCH}"]
            own += [f"student.model={PAIRS[case]}", "student.options=null"]
            record[case] = runtime | against_peers(params, own, data, Path(folder, "cache"))
    add_records(RECORDS, record)


if __name__ == "__main__":
    main(*sys.argv[1:])
