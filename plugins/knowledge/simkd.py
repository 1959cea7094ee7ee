"""Chen et al. 2022, "Knowledge Distillation with the Reused Teacher Classifier".

    MSE(projector(student embedding), teacher embedding)

The deployed student ends in the projector and the teacher's frozen classifier.
"""

from pydantic import PositiveInt
from torch import Tensor, nn
from torch.nn import functional as F

from stillroom.core.contracts.knowledge import Batch, Context, KnowledgeSource
from stillroom.core.contracts.options import Options as BaseOptions
from stillroom.core.contracts.outputs import Outputs
from stillroom.core.errors import StillroomError


class SimKD(KnowledgeSource):
    class Options(BaseOptions):
        reduction: PositiveInt = 2
        """The projector's width is the teacher's embedding divided by this."""
        normalize: bool = True
        """Divide the loss by the mean square of the teacher's embedding."""

    needs = {"embedding"}

    def __init__(self, options: Options, context: Context) -> None:
        super().__init__(options, context)
        if context.teacher_classifier is None:
            raise StillroomError(
                "recipe: simkd reuses the teacher's classifier. Name that layer in teacher.taps.classifier."
            )
        outputs = context.teacher.embedding
        width = min(512, max(16, outputs // options.reduction))
        self.projector = nn.Sequential(
            nn.Linear(context.student.embedding, width, bias=False),
            nn.BatchNorm1d(width),
            nn.ReLU(),
            nn.Linear(width, outputs),
        )
        self.classifier = context.teacher_classifier.requires_grad_(False)

    def forward(self, student: Outputs, teacher: Outputs, batch: Batch) -> dict[str, Tensor]:
        scale = teacher.embedding.square().mean().clamp_min(1e-6) if self.options.normalize else 1
        return {"loss": F.mse_loss(self.projector(student.embedding), teacher.embedding) / scale}

    def head(self) -> nn.Module:
        return nn.Sequential(self.projector, self.classifier)
