"""Hinton, Vinyals and Dean 2015, "Distilling the Knowledge in a Neural Network".

T^2 * KL(softmax(teacher / T) || softmax(student / T))
"""

from pydantic import PositiveFloat
from torch import Tensor

from stillroom.core.contracts.knowledge import Batch, KnowledgeSource
from stillroom.core.contracts.options import Options as BaseOptions
from stillroom.core.contracts.outputs import Outputs
from stillroom.plugins.losses import soft_loss


class Hinton(KnowledgeSource):
    class Options(BaseOptions):
        temperature: PositiveFloat = 4

    def forward(self, student: Outputs, teacher: Outputs, batch: Batch) -> dict[str, Tensor]:
        return {"loss": soft_loss(student.logits, teacher.logits, self.options.temperature)}
