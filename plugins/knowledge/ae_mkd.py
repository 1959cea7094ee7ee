"""Du et al. 2020, "Agree to Disagree: Adaptive Ensemble Knowledge Distillation in Gradient Space".

Hinton's loss for each of several teachers. In each step their weights are those that make the weighted gradient at the
student's logits shortest, which is the direction that they agree on. A cap on each weight lets some be overruled.
"""

from collections.abc import Sequence
from functools import partial

import torch
from pydantic import Field, PositiveFloat
from torch import Tensor

from stillroom.core.contracts.knowledge import Batch, Context
from stillroom.core.contracts.outputs import Outputs
from stillroom.plugins.knowledge.distiller.replacing import Distance, WithDistiller, WithDistillerOptions
from stillroom.plugins.losses import soft_loss

_ITERATIONS = 20


def min_norm_weights(gram: Tensor, cap: float) -> Tensor:
    """The weights w, summing to 1 and at most `cap`, with the least `w @ gram @ w`, by Frank and Wolfe's method."""
    count = len(gram)
    cap, weights = max(cap, 1 / count), gram.new_full((count,), 1 / count)
    corner = (1 - cap * torch.arange(count).to(gram)).clamp(0, cap)
    for _ in range(_ITERATIONS):
        slope = gram @ weights
        direction = corner[slope.argsort().argsort()] - weights
        weights = weights + direction * (-(slope @ direction) / (direction @ gram @ direction).clamp_min(1e-30)).clamp(
            0, 1
        )
    return weights


class AEMKD(WithDistiller):
    class Options(WithDistillerOptions):
        temperature: PositiveFloat = 4
        cap: float = Field(default=0.6, gt=0, le=1)
        """The most weight that one teacher gets. At one over their number, they are simply averaged."""

    def __init__(self, options: Options, context: Context) -> None:
        super().__init__(options, context)
        usual = partial(soft_loss, temperature=options.temperature)
        self.distance = Distance(usual, options, context, [context.student.classes])

    def forward(self, student: Outputs, teacher: Outputs, batch: Batch) -> dict[str, Tensor]:
        predictions = student.logits, teacher.logits, batch.labels
        return {"loss": self.distance(student.logits, teacher.logits, predictions).mean()}

    def weigh_teachers(self, student: Outputs, losses: Sequence[Tensor]) -> Tensor:
        gradients = torch.stack(
            [torch.autograd.grad(x, student.logits, retain_graph=True)[0].flatten() for x in losses]
        )
        return len(losses) * min_norm_weights(gradients @ gradients.T, self.options.cap)
