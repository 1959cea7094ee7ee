"""Training in several processes.

Each process runs the networks on its share of a batch, and then all see the whole batch's outputs. So sources
and aggregators, with their memory banks and batch similarities, work as in one process and need not know.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, distributed, nn

from stillroom.core.contracts.outputs import Outputs
from stillroom.core.errors import StillroomError

Runner = Callable[[Tensor], Outputs]


def size() -> int:
    return distributed.get_world_size() if distributed.is_available() and distributed.is_initialized() else 1


class _Gather(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, *parts: Tensor) -> tuple[Tensor, ...]:
        wholes = []
        for part in parts:
            shares = [torch.empty(part.shape, dtype=part.dtype, device=part.device) for _ in range(size())]
            if part.numel():
                distributed.all_gather(shares, part.contiguous())
            wholes.append(torch.cat(shares))
        return tuple(wholes)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, ...]:
        # Every process has the whole loss, and DistributedDataParallel will average what should be summed.
        return tuple(size() * _share(gradient) for gradient in gradients)


class _Flat(nn.Module):
    """DistributedDataParallel must see the outputs as a tuple."""

    def __init__(self, runner: Runner) -> None:
        super().__init__()
        self.runner = runner

    def forward(self, images: Tensor) -> tuple[Tensor, ...]:
        outputs = self.runner(images).apply(Tensor.float)
        return outputs.logits, outputs.embedding, *outputs.maps


def _share(whole: Tensor) -> Tensor:
    return whole.tensor_split(size())[distributed.get_rank()]


def spread(runner: Runner, learns: bool) -> Runner:
    """`runner` with its work shared out. One that `learns` must be a module."""
    flat: nn.Module = _Flat(runner)
    if learns:
        flat = nn.parallel.DistributedDataParallel(flat, find_unused_parameters=True)

    def run(images: Tensor) -> Outputs:
        if len(images) % size():
            raise StillroomError(f"train.batch_size: {size()} processes cannot share {len(images)} images evenly.")
        logits, embedding, *maps = _Gather.apply(*flat(_share(images)))
        return Outputs(logits, embedding, tuple(maps))

    return run


def align(module: nn.Module) -> None:
    """Give every process the first one's state. BatchNorm's statistics and a GPU's rounding make them drift."""
    for value in module.state_dict().values():
        first = value.contiguous()
        distributed.broadcast(first, 0)
        value.copy_(first)
