"""A command under `torchrun`. The first process runs it as usual, and the others join in each training."""

import logging
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from typing import Any

import torch
from torch import distributed

from stillroom.core.compute import processes
from stillroom.core.errors import StillroomError
from stillroom.core.training.job import Job
from stillroom.core.training.loop import EpochRecord, Trained, train
from stillroom.flows.orchestration.variables import resume_collection

# The others wait idle while the first decodes images or exports. torchrun ends them all if one dies.
_PATIENCE = timedelta(days=2)


def lead_or_follow(command: Callable[[], None]) -> None:
    if torch.cuda.is_available():
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    distributed.init_process_group("cpu:gloo,cuda:nccl" if torch.cuda.is_available() else "gloo", timeout=_PATIENCE)
    if distributed.get_rank() == 0:
        command()
        _broadcast(None)
    else:
        logging.getLogger("stillroom").setLevel(logging.ERROR)
        resume_collection()
        while make_job := _broadcast(None):
            with suppress(StillroomError):  # The first process meets the same error, and deals with it.
                train(replace(make_job(), rank=distributed.get_rank()))
    distributed.destroy_process_group()


def train_together(make_job: Callable[[], Job], title: str, on_epoch: Callable[[EpochRecord], None] | None) -> Trained:
    """`make_job` is pickled for the other processes, if there are any."""
    job = make_job()
    if processes.size() > 1:
        _broadcast(make_job)
        job = replace(job, rank=0)
    return train(job, title, on_epoch)


def _broadcast(value: Any) -> Any:
    box = [value]
    distributed.broadcast_object_list(box, 0, device=torch.device("cpu"))
    return box[0]
