"""Chen et al. 2022, "Improved Feature Distillation via Projector Ensemble".

1 - cosine(mean over projectors of ReLU(linear(student embedding)), teacher embedding)
"""

from pydantic import PositiveInt
from torch import Tensor, nn

from stillroom.core.contracts.knowledge import Batch, Context
from stillroom.core.contracts.outputs import Outputs
from stillroom.plugins.knowledge.distiller.distances import DISTANCES
from stillroom.plugins.knowledge.distiller.replacing import Distance, WithDistiller, WithDistillerOptions


class ProjectorEnsemble(WithDistiller):
    class Options(WithDistillerOptions):
        projectors: PositiveInt = 3

    needs = {"embedding"}

    def __init__(self, options: Options, context: Context) -> None:
        super().__init__(options, context)
        self.projectors = nn.Linear(context.student.embedding, options.projectors * context.teacher.embedding)
        self.distance = Distance(DISTANCES["cosine"], options, context, [context.teacher.embedding])

    def forward(self, student: Outputs, teacher: Outputs, batch: Batch) -> dict[str, Tensor]:
        projected = self.projectors(student.embedding).relu().unflatten(1, (self.options.projectors, -1)).mean(1)
        predictions = student.logits, teacher.logits, batch.labels
        return {"loss": self.distance(projected, teacher.embedding, predictions).mean()}
