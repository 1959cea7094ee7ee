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
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from timeit import timeit
from typing import Any

import peers
import torch
from recording import add_records
from torch import nn

from stillroom.core.compute.runtime import Runtime
from stillroom.core.config.params_file import load_settings
from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.data.ingest import Sources, build_store
from stillroom.core.data.store import Data, Split, open_data
from stillroom.core.registry import Registry
from stillroom.core.training.job import Job
from stillroom.core.training.job_builder import JobBuilder
from stillroom.core.training.loop import train
from stillroom.plugin import KnowledgeSource, hookimpl

RECORDS = Path(__file__).with_name("records") / "speed.json"
PAIRS = {"resnet56": "resnet20", "resnet32x4": "resnet8x4"}
MODES = {"": [], " without int8": ["runtime.teacher_int8=off"], " in fp32": ["runtime.precision=fp32"]}
BATCH, TURNS, STEPS = 64, 7, 3
"""Each turn times this many steps, after one that warms up."""
TRIALS, TRIALS_A_TURN, TRIAL_STEPS, VALIDATION_IMAGES = 12, 3, 20, 128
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


def workbench(params: Path, overrides: Sequence[str], data: Data, cache: Path | None = None) -> JobBuilder:
    settings, _ = load_settings(params, overrides)
    registry = Registry([sys.modules[__name__]])
    builder = JobBuilder(settings, registry, data, cache=cache)
    return builder.with_teachers([builder.teacher_network(0)])


def peer_networks(builder: JobBuilder) -> tuple[nn.Module, nn.Module]:
    return builder.teacher_network(0).module, builder.network(
        builder.settings.student, "student", len(builder.classes)
    ).module


def against_peers(params: Path, overrides: Sequence[str], data: Data, cache: Path) -> dict[str, float]:
    contestants: dict[str, Contestant] = {}
    # The cache is filled an epoch at a time, so that case has an epoch of only the steps that are timed.
    few = replace(data, train=first(data.train, (STEPS + 2) * BATCH))
    for mode, changes in MODES.items():
        live = workbench(params, [*overrides, *changes], data)
        hinton, crd = (load_recipe(name, live.registry) for name in ("hinton", "crd"))
        contestants[f"stillroom{mode}, hinton"] = partial(ours, live.job(hinton))
        contestants[f"stillroom{mode}, crd"] = partial(ours, live.job(crd))
        if "int8" not in mode:
            contestants[f"stillroom{mode}, hinton, cached"] = partial(ours, live.job(hinton, data=few, cache=cache))
    loops = {
        "plain loop, hinton": peers.plain,
        "torchdistill, hinton": partial(peers.torchdistill, crd=False),
        "torchdistill, crd": partial(peers.torchdistill, crd=True),
    }
    pictures = peers.Pictures(data)
    for name, loop in loops.items():
        contestants[name] = partial(peers.step_seconds, loop(*peer_networks(live), pictures, BATCH), STEPS)
    return race(contestants, BATCH)


def trials_an_hour(params: Path, overrides: Sequence[str], data: Data, cache: Path) -> dict[str, float]:
    """Ours start from an empty cache. The plain loop's all cost the same, so one is timed amid each few of ours."""
    data = replace(data, train=first(data.train, TRIAL_STEPS * BATCH))
    builder, seconds, theirs = workbench(params, [*overrides, "train.epochs=1"], data, cache), [], []
    for number in range(TRIALS):
        recipe = load_recipe({"base": "hinton", "sources": {"hinton": {"temperature": 1 + number}}}, builder.registry)
        seconds.append(timeit(partial(train, builder.job(recipe, is_trial=True)), number=1))
        if number % TRIALS_A_TURN == TRIALS_A_TURN // 2:
            theirs.append(timeit(partial(peers.plain_trial, *peer_networks(builder), data, BATCH), number=1))
    found = {"stillroom, trials": 3600 / statistics.fmean(seconds)}
    found["plain loop, trials"] = 3600 / statistics.fmean(theirs)
    found["seconds to fill the cache"] = seconds[0] - statistics.median(seconds)
    print(found, flush=True)
    return {name: round(value, 1) for name, value in found.items()}


def cohort_against_hinton(params: Path, overrides: Sequence[str], data: Data) -> dict[str, float]:
    builder = workbench(params, overrides, replace(data, train=first(data.train, 9000)))
    jobs = {name: builder.job(load_recipe(name, builder.registry)) for name in ("hinton", "modreduce")}
    return race({name: partial(ours, job) for name, job in jobs.items()}, builder.settings.train.batch_size)


def main(path: str, *words: str) -> None:
    params, overrides = Path(path), [word for word in words if "=" in word]
    cases = [word for word in words if "=" not in word] or [*PAIRS, "desk"]
    settings, registry = load_settings(params, [*overrides, "data.per_class=null"])
    runtime = {"runtime": str(Runtime.choose(settings.runtime)), "threads": torch.get_num_threads()}
    record = {}
    with tempfile.TemporaryDirectory() as folder:
        build_store(Sources.open(settings.data, registry), settings.data, Path(folder, "data"), with_test=False)
        data = open_data(Path(folder, "data"))
        data = replace(data, validation=first(data.validation, VALIDATION_IMAGES))
        for case in cases:
            own = [*overrides, "train.lr=0.001"]
            if case == "desk":
                record[case] = runtime | cohort_against_hinton(params, own, data)
                continue
            own += [f"teacher.model={case}", "teacher.weights=null", f"train.batch_size={BATCH}"]
            own += [f"student.model={PAIRS[case]}", "student.options=null"]
            record[case] = runtime | against_peers(params, own, data, Path(folder, "cache"))
            record[case] |= trials_an_hour(params, own, data, Path(folder, "empty cache"))
    add_records(RECORDS, record)


if __name__ == "__main__":
    main(*sys.argv[1:])
