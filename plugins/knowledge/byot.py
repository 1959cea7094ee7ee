"""Zhang et al. 2019, "Be Your Own Teacher". Each earlier stage gets a small classifier, which is not deployed:

    (1 - alpha) * CE + alpha * T^2 * KL(final logits || its logits) + hint * MSE(its embedding, the final one)

With `learn_from: self` the final outputs are the student's own, and no teacher is needed.
"""

from functools import partial

import torch
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt
from torch import Tensor, nn
from torch.nn import functional as F

from stillroom.core.compute.pooling import pooled
from stillroom.core.contracts.fields import Share
from stillroom.core.contracts.knowledge import Batch, Context
from stillroom.core.contracts.outputs import Outputs
from stillroom.plugins.knowledge.distiller.replacing import Distance, WithDistiller, WithDistillerOptions
from stillroom.plugins.losses import soft_loss, unit_scale

_LARGEST_SIDE = 4


class Exit(nn.Module):
    def __init__(self, channels: int, embedding: int, classes: int) -> None:
        super().__init__()
        convolution = nn.Conv2d(channels, 2 * channels, 3, padding=1, bias=False)
        self.neck = nn.Sequential(convolution, nn.BatchNorm2d(2 * channels), nn.ReLU())
        self.embed, self.classifier = nn.Linear(2 * channels, embedding), nn.Linear(embedding, classes)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        embedding = self.embed(self.neck(pooled(x, [min(_LARGEST_SIDE, side) for side in x.shape[2:]])).mean((2, 3)))
        return self.classifier(embedding), embedding


class BYOT(WithDistiller):
    class Options(WithDistillerOptions):
        exits: PositiveInt = 3
        """How many of the stages before the last get a classifier."""
        alpha: Share = 0.3
        temperature: PositiveFloat = 3
        hint: NonNegativeFloat = 0.3

    needs = {"maps", "embedding", "logits", "labels"}
    teacher_stages, teacher_sizes = [-1], {-1: (1, 1)}  # It reads no map of a teacher's, and this is the least.

    def __init__(self, options: Options, context: Context) -> None:
        super().__init__(options, context)
        maps, classes = context.student.maps, context.student.classes
        self.stages = range(max(1, len(maps) - 1))[-options.exits :]
        self.exits = nn.ModuleList(Exit(maps[i][0], context.teacher.embedding, classes) for i in self.stages)
        self.distance = Distance(partial(soft_loss, temperature=options.temperature), options, context, [classes])

    def forward(self, student: Outputs, teacher: Outputs, batch: Batch) -> dict[str, Tensor]:
        options, terms = self.options, []
        for stage, own in zip(self.stages, self.exits, strict=True):
            logits, embedding = own(student.maps[stage])
            soft = self.distance(logits, teacher.logits, (logits, teacher.logits, batch.labels)).mean()
            hint = options.hint * F.mse_loss(embedding, unit_scale(teacher.embedding))
            terms.append(torch.stack([(1 - options.alpha) * batch.cross_entropy(logits), options.alpha * soft, hint]))
        return dict(zip(("labels", "soft", "hint"), torch.stack(terms).sum(0), strict=True))
