"""Cao et al. 2022, "PKD: General Distillation Framework for Object Detectors via Pearson Correlation Coefficient".

    sum over the neck's levels of mean over channels of (1 - correlation over the batch and the positions)

A network with no neck gives its stages. Where the channels differ, the student's are projected to the teacher's.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from stillroom.core.contracts.knowledge import Batch, Context, KnowledgeSource
from stillroom.core.contracts.options import Options
from stillroom.core.contracts.outputs import Outputs
from stillroom.plugins.losses import correlation, paired_stages


def _rows(maps: Tensor) -> Tensor:
    return maps.movedim(1, -1).flatten(0, 2)


class PKD(KnowledgeSource):
    needs = {"maps"}

    def __init__(self, options: Options, context: Context) -> None:
        super().__init__(options, context)
        student, teacher = context.student, context.teacher
        self.teacher_stages = self._levels = paired_stages(student, teacher)[-min(student.neck, teacher.neck) :]
        widths = ((student.maps[level][0], teacher.maps[level][0]) for level in self._levels)
        self.projections = nn.ModuleList(
            nn.Identity() if own == wanted else nn.Conv2d(own, wanted, 1, bias=False) for own, wanted in widths
        )

    def forward(self, student: Outputs, teacher: Outputs, batch: Batch) -> dict[str, Tensor]:
        terms = []
        for level, projection in zip(self._levels, self.projections, strict=True):
            pair = projection(student.maps[level]), teacher.maps[level]
            # As in the paper, the smaller is enlarged.
            size = tuple(map(max, *(x.shape[2:] for x in pair)))
            own, wanted = (x if x.shape[2:] == size else F.interpolate(x, size, mode="bilinear") for x in pair)
            terms.append(1 - correlation(_rows(own), _rows(wanted), 0).mean())
        return {"loss": torch.stack(terms).sum()}
