"""Shu et al. 2021, "Channel-wise Knowledge Distillation for Dense Prediction".

T^2 * mean over channels of KL(softmax over positions of teacher / T || softmax over positions of student / T)
"""

from typing import Literal

from pydantic import PositiveFloat
from torch import Tensor, nn

from stillroom.core.contracts.knowledge import Batch, Context, KnowledgeSource, Need
from stillroom.core.contracts.options import Options as BaseOptions
from stillroom.core.contracts.outputs import Outputs
from stillroom.plugins.losses import common_size, soft_loss


class ChannelWise(KnowledgeSource):
    class Options(BaseOptions):
        temperature: PositiveFloat = 4
        input: Literal["map", "logits"] = "map"
        """The last map, through a learnt projection to the teacher's channels; or a segmenter's logits."""

    @classmethod
    def needs_for(cls, options: Options) -> set[Need]:
        return {"maps" if options.input == "map" else "logits"}

    @classmethod
    def suits(cls, task: str, options: Options) -> bool:
        return options.input == "map" or task == "segmentation"

    def __init__(self, options: Options, context: Context) -> None:
        super().__init__(options, context)
        if options.input == "map":
            self.teacher_stages = [-1]
            self.projection = nn.Conv2d(context.student.maps[-1][0], context.teacher.maps[-1][0], 1, bias=False)

    def forward(self, student: Outputs, teacher: Outputs, batch: Batch) -> dict[str, Tensor]:
        if self.options.input == "map":
            own, wanted = common_size(self.projection(student.maps[-1]), teacher.maps[-1])
        else:
            own, wanted = common_size(student.logits, teacher.logits)
        return {"loss": soft_loss(own.flatten(2), wanted.flatten(2), self.options.temperature)}
