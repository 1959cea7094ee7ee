"""Chen et al. 2021, "Cross-Layer Distillation with Semantic Calibration".

Every student stage is projected onto every teacher stage. For each image, attention between the stages' rows
of batch similarity decides how much each pair counts:

    mean over images and student stages s of the sum over t of softmax_t(query_s . key_t) * MSE(s -> t)
"""

import functools
from typing import Literal

import torch
from pydantic import PositiveInt
from torch import Tensor, nn
from torch.nn import functional as F

from stillroom.core.compute.pooling import pooled
from stillroom.core.contracts.knowledge import Batch, Context, KnowledgeSource
from stillroom.core.contracts.options import Options as BaseOptions
from stillroom.core.contracts.outputs import Outputs
from stillroom.plugins.losses import unit, unit_scale


class Signature(nn.Module):
    """A stage's query or key: an MLP on its (N, N) batch similarities. A short batch is padded with zeros."""

    def __init__(self, batch_size: int) -> None:
        super().__init__()
        hidden, outputs = max(8, batch_size // 2), max(4, batch_size // 4)
        self.batch_size = batch_size
        self.mlp = nn.Sequential(nn.Linear(batch_size, hidden), nn.ReLU(), nn.Linear(hidden, outputs))

    def forward(self, maps: Tensor) -> Tensor:
        flat = maps.permute(0, 2, 3, 1).flatten(1)  # Free in the channels-last layout.
        return unit(self.mlp(F.pad(flat @ flat.T, (0, self.batch_size - len(flat)))))


class Projector(nn.Module):
    def __init__(self, inputs: int, width: int, outputs: int) -> None:
        super().__init__()
        self.body = nn.Sequential(
            *(nn.Conv2d(inputs, width, 1, bias=False), nn.BatchNorm2d(width), nn.ReLU(True)),
            *(nn.Conv2d(width, width, 3, padding=1, bias=False), nn.BatchNorm2d(width), nn.ReLU(True)),
        )
        self.last = nn.Linear(width, outputs, bias=False)

    def forward(self, student: Tensor, teacher: Tensor, energy: Tensor) -> Tensor:
        """Each image's MSE. `energy` is the mean square of each image's teacher map."""
        hidden, target, weight = (
            self.body(student).permute(0, 2, 3, 1),
            teacher.permute(0, 2, 3, 1),
            self.last.weight,
        )
        if weight.shape[1] >= weight.shape[0]:
            return (self.last(hidden) - target).square().mean((1, 2, 3))
        # |Wh - t|^2 = h . (W'W h - 2 W't) + |t|^2, which never forms a map of the teacher's width.
        cross = hidden * (hidden @ (weight.T @ weight) - 2 * (target @ weight))
        return cross.sum((1, 2, 3)) / target[0].numel() + energy


class SemCKD(KnowledgeSource):
    class Options(BaseOptions):
        width: PositiveInt | Literal["paper"] = 16
        """Channels inside each projector. `paper` is twice the teacher's."""
        normalize: bool = True
        """Scale each teacher map to a root mean square of 1."""

    needs = {"maps"}

    def __init__(self, options: Options, context: Context) -> None:
        super().__init__(options, context)
        own, wanted = context.student.maps, context.teacher.maps
        self.queries = nn.ModuleList(Signature(context.batch_size) for _ in own)
        self.keys = nn.ModuleList(Signature(context.batch_size) for _ in wanted)
        self.projectors = nn.ModuleList(
            Projector(s[0], 2 * t[0] if options.width == "paper" else options.width, t[0]) for s in own for t in wanted
        )

    def forward(self, student: Outputs, teacher: Outputs, batch: Batch) -> dict[str, Tensor]:
        targets = [unit_scale(x) if self.options.normalize else x for x in teacher.maps]
        queries = torch.stack([query(x) for query, x in zip(self.queries, student.maps, strict=True)], 1)
        keys = torch.stack([key(x) for key, x in zip(self.keys, targets, strict=True)], 2)
        attention = (queries @ keys).softmax(2)  # (N, student stages, teacher stages)

        @functools.cache
        def own(stage: int, size: tuple[int, ...]) -> Tensor:
            return pooled(student.maps[stage], size)

        @functools.cache
        def wanted(stage: int, size: tuple[int, ...]) -> tuple[Tensor, Tensor]:
            target = pooled(targets[stage], size)
            return target, target.permute(0, 2, 3, 1).flatten(1).norm(dim=1).square() / target[0].numel()

        errors = []
        for pair, projector in enumerate(self.projectors):
            s, t = divmod(pair, len(targets))
            size = tuple(map(min, student.maps[s].shape[2:], targets[t].shape[2:]))
            errors.append(projector(own(s, size), *wanted(t, size)))
        return {"loss": (attention * torch.stack(errors, 1).view_as(attention)).sum(2).mean()}
