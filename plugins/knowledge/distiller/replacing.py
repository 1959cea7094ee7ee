"""Lets a found distiller take the place of the distance inside another method, as in the paper's table 2."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from stillroom.core.contracts.knowledge import Context, KnowledgeSource, Need
from stillroom.core.contracts.options import Options
from stillroom.plugins.knowledge.distiller.measure import Measure, MeasureOptions, Predictions

Loss = Callable[[Tensor, Tensor], Tensor]


class WithDistillerOptions(Options):
    distiller: MeasureOptions | None = None
    """The `transforms`, `distance`, `calibration` and `temperature` of a distiller; it replaces the usual one."""


class WithDistiller(KnowledgeSource):
    @classmethod
    def needs_for(cls, options: Any) -> set[Need]:
        return cls.needs | (options.distiller.needs if options.distiller else set())


class Distance(nn.Module):
    """A method's usual distance, or the distiller of its options.

    Distillers differ in scale by many powers of ten. So one is scaled, on its first batch, to the gradient norm of the
    usual distance, and the method's weight keeps its meaning.
    """

    scale: Tensor

    def __init__(self, usual: Loss, options: WithDistillerOptions, context: Context, shape: Sequence[int]) -> None:
        super().__init__()
        self.usual, self.measure = usual, None
        if options.distiller:
            self.measure = Measure(options.distiller, context, shape, shape)
            self.register_buffer("scale", torch.tensor(0.0))

    def forward(self, own: Tensor, wanted: Tensor, predictions: Predictions) -> Tensor:
        if self.measure is None:
            return self.usual(own, wanted)
        if not self.scale:
            x = own.detach().requires_grad_()
            losses = self.usual(x, wanted.detach()), self.measure(x, wanted.detach(), predictions)
            usual, found = (torch.autograd.grad(loss.mean(), x)[0].norm() for loss in losses)
            self.scale.copy_(torch.where(found > 0, usual / found, 0))
        return self.scale.clone() * self.measure(own, wanted, predictions)
