"""Decides, by measuring, whether `torch.compile` pays for a run, and falls back where it cannot work."""

import copy
import logging
import statistics
import time
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from stillroom.core.compute.processes import Runner
from stillroom.core.compute.seeds import seeded
from stillroom.core.training.cohort import Cohort

log = logging.getLogger(__name__)

# Compiling takes up to a minute and seldom saves more than a third, so shorter runs do not try.
_LEAST_SECONDS = 900
_LEAST_STEPS = 3000
_LEAST_SPEED_UP = 1.1
_TIMED_STEPS = 5


def is_worth_compiling(cohort: Cohort) -> bool:
    job = cohort.job
    if job.runtime.compile != "auto":
        return job.runtime.compile == "on"
    if job.steps < _LEAST_STEPS or cohort.frozen_maps:
        return False
    with _dry_run(cohort):
        if step_seconds(cohort, cohort.runners) * job.steps < _LEAST_SECONDS:
            return False
        compiled = _compiled(cohort)
        speed_up = step_seconds(cohort, cohort.runners) / step_seconds(cohort, compiled) if compiled else 0
    log.debug("Compiled students would run %.2f times as fast.", speed_up)
    return speed_up > _LEAST_SPEED_UP


def compile_students(cohort: Cohort) -> None:
    with _dry_run(cohort):
        cohort.runners = _compiled(cohort) or cohort.runners


def step_seconds(cohort: Cohort, runners: list[Runner], repeats: int = _TIMED_STEPS) -> float:
    """The median time of the students' forward and backward passes, after one to warm up."""
    job = cohort.job
    pixels = torch.rand(job.batch_size, *job.data.size, job.data.channels, device=cohort.runtime.device)
    seconds = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        with cohort.runtime.autocast():
            loss = torch.stack([run(pixels.permute(0, 3, 1, 2)).logits.float().mean() for run in runners]).sum()
        loss.backward()
        loss.item()  # Waits for the device.
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds[1:])


@contextmanager
def _dry_run(cohort: Cohort) -> Iterator[None]:
    """Steps taken in this block leave no trace in weights, statistics or random state."""
    before = copy.deepcopy(cohort.train().state_dict())
    with seeded("rehearsal"):
        yield
    cohort.zero_grad()
    cohort.load_state_dict(before)


def _compiled(cohort: Cohort) -> list[Runner] | None:
    try:
        torch.compiler.reset()
        runners: list[Runner] = [torch.compile(student, dynamic=False) for student in cohort.students]
        step_seconds(cohort, runners, 1)
    except Exception as error:  # No C++ compiler, or a model that cannot be traced.
        level = logging.WARNING if cohort.job.runtime.compile == "on" else logging.DEBUG
        log.log(level, "torch.compile failed, so training goes on without it: %.200s", error)
        return None
    return runners
