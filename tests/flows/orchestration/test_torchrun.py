"""Devices and failures under torchrun. test_servers.py has a real training."""

import re

import pytest
import torch
from workshop import free_port, shell

from stillroom import StillroomError
from stillroom.flows.orchestration.torchrun import take_own_gpu

PROGRAM = """
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
import torch
from stillroom.flows.orchestration import torchrun

@dataclass
class Job:
    short: tuple
    rank: int = 0

def train(job, *rest):
    if job.rank in job.short:
        raise torch.OutOfMemoryError("CUDA out of memory")
    torch.distributed.all_reduce(total := torch.ones(1))
    return total.item()

def command():
    for short in [(0, 1), (), (1,)]:
        try:
            print("processes:", torchrun.train_together(partial(Job, short), "", None), flush=True)
        except torch.OutOfMemoryError:
            print("rejected", flush=True)

torchrun.train, torchrun._PATIENCE_AFTER_FAILURE = train, timedelta(seconds=5)
torchrun.lead_or_follow(command, "cpu")
"""


@pytest.mark.xdist_group("signals")
def test_a_run_goes_on_if_all_ran_out_of_memory_and_ends_if_one_did(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    variables = {"GLOO_SOCKET_IFNAME": "lo", "PET_LOCAL_ADDR": "127.0.0.1", "PET_MASTER_PORT": free_port()}
    output = shell("torchrun --nproc-per-node 2 program.py", tmp_path, status=1, **variables)
    assert re.findall("rejected|processes: .*", output) == ["rejected", "processes: 2.0"]
    assert "Process 1 failed, and not all the others did: CUDA out of memory" in output


def test_a_gpu_is_taken_only_if_the_run_uses_one(monkeypatch):
    taken = []
    for name, stand_in in {"is_available": lambda: True, "device_count": lambda: 2, "set_device": taken.append}.items():
        monkeypatch.setattr(torch.cuda, name, stand_in)
    monkeypatch.setenv("LOCAL_RANK", "1")
    assert (take_own_gpu("cpu"), taken) == (False, [])
    assert (take_own_gpu("auto"), taken) == (True, [1])
    with pytest.raises(StillroomError, match="CUDA_VISIBLE_DEVICES"):
        take_own_gpu("cuda:0")
    monkeypatch.setenv("LOCAL_RANK", "2")
    with pytest.raises(StillroomError, match="more processes than"):
        take_own_gpu("cuda")
