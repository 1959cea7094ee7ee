"""Huang et al. 2022, "Knowledge Distillation from A Stronger Teacher".

T^2 * (inter * (1 - Pearson over classes) + intra * (1 - Pearson over the batch)), on softened predictions
"""

from pydantic import NonNegativeFloat, PositiveFloat
from torch import Tensor

from stillroom.core.contracts.knowledge import Batch, KnowledgeSource
from stillroom.core.contracts.options import Options as BaseOptions
from stillroom.core.contracts.outputs import Outputs
from stillroom.plugins.losses import correlation


class DIST(KnowledgeSource):
    class Options(BaseOptions):
        inter: NonNegativeFloat = 2
        intra: NonNegativeFloat = 2
        temperature: PositiveFloat = 4

    def forward(self, student: Outputs, teacher: Outputs, batch: Batch) -> dict[str, Tensor]:
        options = self.options
        own, wanted = ((x.logits / options.temperature).softmax(1) for x in (student, teacher))
        return {
            "inter": options.temperature**2 * options.inter * (1 - correlation(own, wanted, 1).mean()),
            "intra": options.temperature**2 * options.intra * (1 - correlation(own, wanted, 0).mean()),
        }
