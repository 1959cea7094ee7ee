"""The task's own loss on the labels, whatever the task."""

from typing import Any

from torch import Tensor

from stillroom.core.contracts.knowledge import Batch, KnowledgeSource
from stillroom.core.contracts.outputs import Outputs


class LabelLoss(KnowledgeSource):
    needs = {"labels"}

    @classmethod
    def suits(cls, task: str, options: Any) -> bool:
        return True

    def forward(self, student: Outputs, teacher: Outputs, batch: Batch) -> dict[str, Tensor]:
        task = batch.task
        return {"loss": task.head.loss(student, batch.targets) if task else batch.cross_entropy(student.logits)}
