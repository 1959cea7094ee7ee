"""Compiles the students for `runtime.compile: on`, and falls back where `torch.compile` cannot work."""

import copy
import logging

import torch

from stillroom.core.compute.processes import Runner
from stillroom.core.compute.seeds import seeded
from stillroom.core.training.cohort import Cohort

log = logging.getLogger(__name__)


def compile_students(cohort: Cohort) -> None:
    """Compiling happens in the first step, so one is tried here. It leaves no trace in the weights or statistics."""
    before = copy.deepcopy(cohort.train().state_dict())
    try:
        torch.compiler.reset()
        runners: list[Runner] = [torch.compile(student, dynamic=False) for student in cohort.students]
        with seeded("compile"):
            _try_step(cohort, runners)
        cohort.runners = runners
    except Exception as error:  # No C++ compiler, or a model that cannot be traced.
        log.warning("torch.compile failed, so training goes on without it: %.200s", error)
    cohort.zero_grad()
    cohort.load_state_dict(before)


def _try_step(cohort: Cohort, runners: list[Runner]) -> None:
    job = cohort.job
    pixels = torch.rand(job.batch_size, *job.data.size, job.data.channels, device=cohort.runtime.device)
    with cohort.runtime.autocast():
        loss = torch.stack([run(pixels.permute(0, 3, 1, 2)).logits.float().mean() for run in runners]).sum()
    loss.backward()
