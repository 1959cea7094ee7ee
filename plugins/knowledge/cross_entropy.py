"""The label loss, with optional label smoothing (Szegedy et al. 2016).

(1 - smoothing) * CE(label) + smoothing * CE(uniform)
"""

from pydantic import Field
from torch import Tensor
from torch.nn import functional as F

from stillroom.core.contracts.knowledge import Batch, KnowledgeSource
from stillroom.core.contracts.options import Options as BaseOptions
from stillroom.core.contracts.outputs import Outputs


class CrossEntropy(KnowledgeSource):
    class Options(BaseOptions):
        smoothing: float = Field(default=0, ge=0, lt=1)

    needs = {"labels"}

    @classmethod
    def suits(cls, task: str, options: Options) -> bool:
        return task == "classification" or (task == "segmentation" and not options.smoothing)

    def forward(self, student: Outputs, teacher: Outputs, batch: Batch) -> dict[str, Tensor]:
        share, targets = self.options.smoothing, batch.targets
        if batch.task and student.logits.ndim == 4:
            return {"loss": batch.task.head.loss(student, targets)}
        if share:
            targets = (1 - share) * targets + share * targets.mean(1, keepdim=True)
        return {"loss": F.cross_entropy(batch.adjusted(student.logits), targets)}
