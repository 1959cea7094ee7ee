"""The teacher's boxes in the place of the labels that an image lacks, under the detector's own loss."""

import torch
from torch import Tensor

from stillroom.core.contracts.fields import Share
from stillroom.core.contracts.knowledge import Batch, KnowledgeSource
from stillroom.core.contracts.labels import UNLABELED
from stillroom.core.contracts.options import Options as BaseOptions
from stillroom.core.contracts.outputs import Outputs
from stillroom.core.data.transfer import sent
from stillroom.plugins.tasks.dense.box_metrics import suppressed_rows
from stillroom.plugins.tasks.dense.parts import without_filling


class PseudoBoxes(KnowledgeSource):
    class Options(BaseOptions):
        threshold: Share = 0.5
        """The least probability of a box that is taught. Stored outputs are scaled so that 0.5 suits the labels."""
        labeled: bool = False
        """Teach the teacher's boxes on the images that have labels too."""

    tasks = ("detection",)

    @classmethod
    def teaches_labelled(cls, options: Options) -> bool:
        return options.labeled

    def forward(self, student: Outputs, teacher: Outputs, batch: Batch) -> dict[str, Tensor]:
        is_taught = (batch.targets[:, 0, 0] == UNLABELED) | self.options.labeled
        if batch.task is None or not is_taught.any():
            return {"loss": student.logits.new_zeros(())}
        found = without_filling(suppressed_rows(teacher.logits, self.options.threshold)[:, :-1].numpy())
        found[..., 5] = 0  # In a label, this column marks a crowd.
        rows = sent(found, student.logits.device)
        return {"loss": batch.task.head.loss(student, torch.where(is_taught[:, None, None], rows, UNLABELED))}
