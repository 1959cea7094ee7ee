"""Zhao et al. 2022, "Decoupled Knowledge Distillation".

T^2 * (alpha * KL over {the label, all the rest} + beta * KL among the rest)
"""

import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat
from torch import Tensor

from stillroom.core.contracts.knowledge import Batch, KnowledgeSource
from stillroom.core.contracts.options import Options as BaseOptions
from stillroom.core.contracts.outputs import Outputs
from stillroom.plugins.losses import kl_divergence


def decoupled(logits: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """(N, 2) logits of the label against the rest, and the (N, C - 1) logits of the rest."""
    columns = torch.arange(logits.shape[1] - 1, device=logits.device)
    rest = logits.gather(1, columns + (columns >= labels[:, None]))
    return torch.cat([logits.gather(1, labels[:, None]), rest.logsumexp(1, keepdim=True)], 1), rest


class DKD(KnowledgeSource):
    class Options(BaseOptions):
        alpha: NonNegativeFloat = 1
        beta: NonNegativeFloat = 8
        temperature: PositiveFloat = 4
        warmup: float = Field(default=1 / 12, ge=0, le=1)
        """Share of the run over which the loss fades in."""

    needs = {"logits", "labels"}

    def forward(self, student: Outputs, teacher: Outputs, batch: Batch) -> dict[str, Tensor]:
        options = self.options
        own, wanted = (decoupled(x.logits / options.temperature, batch.labels) for x in (student, teacher))
        fade = min(1, 0.05 + batch.progress / options.warmup) if options.warmup else 1
        scale = fade * options.temperature**2
        return {
            "target": scale * options.alpha * kl_divergence(own[0], wanted[0]).mean(),
            "non_target": scale * options.beta * kl_divergence(own[1], wanted[1]).mean(),
        }
