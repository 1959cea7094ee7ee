"""Aggregators with no group output: each student matches every other one, by the mean of T^2 * KL."""

import math
from collections.abc import Sequence

import torch
from pydantic import Field, PositiveFloat
from torch import Tensor

from stillroom.core.contracts.aggregator import Aggregator, OnlineLoss
from stillroom.core.contracts.knowledge import Batch
from stillroom.core.contracts.options import Options as BaseOptions
from stillroom.core.contracts.outputs import Outputs, Shapes
from stillroom.plugins.losses import soft_loss


def peer_losses(members: Sequence[Outputs], guides: Sequence[Outputs], temperature: float) -> list[Tensor]:
    return [
        torch.stack(
            [soft_loss(member.logits, guide.logits.detach(), temperature) for j, guide in enumerate(guides) if j != i]
        ).mean()
        for i, member in enumerate(members)
    ]


class Mutual(Aggregator):
    """Zhang et al. 2018, "Deep Mutual Learning"."""

    class Options(BaseOptions):
        temperature: PositiveFloat = 1

    def forward(self, members: Sequence[Outputs], means: Sequence[Outputs], batch: Batch) -> OnlineLoss:
        return OnlineLoss(peer_losses(members, members, self.options.temperature))


class PCL(Aggregator):
    """Wu and Gong 2021, "Peer Collaborative Learning": the guides are the peers' temporal means.

    The loss is ramped by exp(-5 (1 - t)^2) as t goes from 0 to 1 over the first third of the run.
    """

    class Options(BaseOptions):
        temperature: PositiveFloat = 3
        decay: float = Field(default=0.999, gt=0, lt=1)

    def __init__(self, options: Options, members: Sequence[Shapes], channels: int) -> None:
        super().__init__(options, members, channels)
        self.averaging = options.decay

    def forward(self, members: Sequence[Outputs], means: Sequence[Outputs], batch: Batch) -> OnlineLoss:
        ramp = math.exp(-5 * (1 - min(1, 3 * batch.progress)) ** 2)
        return OnlineLoss([ramp * loss for loss in peer_losses(members, means, self.options.temperature)])
