"""Hinton's loss with each class as a question of its own, for images with several labels.

T^2 * sum over classes of KL(Bernoulli(sigmoid(teacher / T)) || Bernoulli(sigmoid(student / T)))
"""

import torch
from pydantic import PositiveFloat
from torch import Tensor

from stillroom.core.contracts.knowledge import Batch, KnowledgeSource
from stillroom.core.contracts.options import Options as BaseOptions
from stillroom.core.contracts.outputs import Outputs
from stillroom.plugins.losses import soft_loss


class Sigmoid(KnowledgeSource):
    class Options(BaseOptions):
        temperature: PositiveFloat = 2

    tasks = ("multi-label", "classification")

    def forward(self, student: Outputs, teacher: Outputs, batch: Batch) -> dict[str, Tensor]:
        own, wanted = (torch.stack([x.logits, torch.zeros_like(x.logits)], -1) for x in (student, teacher))
        return {"loss": student.logits.shape[1] * soft_loss(own, wanted, self.options.temperature)}
