"""A command under `torchrun`. The first process runs it as usual, and the others join in each training."""

import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import timedelta
from typing import Any

import torch
from torch import distributed

from stillroom.core.compute import processes
from stillroom.core.errors import StillroomError
from stillroom.core.search.driver import failure
from stillroom.core.training.job import Job
from stillroom.core.training.loop import EpochRecord, Trained, train

# The others wait idle while the first decodes images or exports. torchrun ends them all if one dies.
_PATIENCE = timedelta(days=2)
_PATIENCE_AFTER_FAILURE = timedelta(minutes=2)


def lead_or_follow(command: Callable[[], None], device: str) -> None:
    """`device` is the setting `runtime.device`."""
    distributed.init_process_group("cpu:gloo,cuda:nccl" if take_own_gpu(device) else "gloo", timeout=_PATIENCE)
    if distributed.get_rank() == 0:
        command()
        _broadcast(None)
    else:
        logging.getLogger("stillroom").setLevel(logging.ERROR)
        while task := _broadcast(None):
            sys.path[:], make_job = task  # The first process's path leads to the user's models.
            _follow(make_job)
    distributed.destroy_process_group()


def take_own_gpu(device: str) -> bool:
    """Make `cuda` mean this process's GPU. False if the run uses none."""
    if device.startswith("cuda:"):
        raise StillroomError(
            f'runtime.device: under torchrun each process takes a GPU of its own, so "{device}" cannot be kept. '
            "Use `cuda`, and choose the GPUs with CUDA_VISIBLE_DEVICES."
        )
    if device not in ("auto", "cuda") or not torch.cuda.is_available():
        return False
    if (place := int(os.environ["LOCAL_RANK"])) >= (count := torch.cuda.device_count()):
        raise StillroomError(f"torchrun started more processes than this machine has GPUs ({count}).")
    torch.cuda.set_device(place)
    return True


def train_together(make_job: Callable[[], Job], title: str, on_epoch: Callable[[EpochRecord], None] | None) -> Trained:
    """`make_job` is pickled for the other processes, if there are any."""
    job = make_job()
    if processes.size() == 1:
        return train(job, title, on_epoch)
    _broadcast((sys.path, make_job))
    with _failing_together():
        return train(replace(job, rank=0), title, on_epoch)


def _follow(make_job: Callable[[], Job]) -> None:
    """The first process meets the same errors, and decides whether they end the run or only a trial."""
    try:
        with _failing_together():
            train(replace(make_job(), rank=distributed.get_rank()))
    except Exception as error:
        if not failure(error):
            raise


@contextmanager
def _failing_together() -> Iterator[None]:
    """A run can go on from a failed trial only if all failed: the others would wait for this one's share for ever."""
    side_channel: Any = distributed.new_group(backend="gloo", timeout=_PATIENCE_AFTER_FAILURE)
    try:
        yield
    except Exception as error:
        if failure(error):
            try:
                distributed.monitored_barrier(side_channel, _PATIENCE_AFTER_FAILURE)
            except RuntimeError:
                # Not an Exception, which a search would take for one more rejected trial.
                rank = distributed.get_rank()
                raise SystemExit(f"error: Process {rank} failed, and not all the others did: {error}") from None
        raise
    finally:
        distributed.destroy_process_group(side_channel)


def _broadcast(value: Any) -> Any:
    box = [value]
    distributed.broadcast_object_list(box, 0, device=torch.device("cpu"))
    return box[0]
