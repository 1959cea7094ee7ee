"""The source that runs a distiller, by the paper's equation 1:

T^2 * mean over images of calibration * distance(transforms(student / T), transforms(teacher / T))
"""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import torch
from pydantic import Field, PositiveFloat
from torch import Tensor, nn

from stillroom.core.contracts.knowledge import Batch, Context, KnowledgeSource, Need
from stillroom.core.contracts.operation import Operation
from stillroom.core.contracts.options import Options
from stillroom.core.contracts.outputs import Outputs
from stillroom.core.errors import StillroomError, did_you_mean
from stillroom.plugins.knowledge.distiller.distances import CALIBRATIONS, DISTANCES
from stillroom.plugins.losses import common_size, paired_stages

MAX_ELEMENTS = 1 << 28


class DistillerOptions(Options):
    input: Literal["logits", "embedding", "map"] = "logits"
    transforms: tuple[str, ...] = Field(default=(), max_length=3)
    distance: Literal["smooth_l1", "l1", "l2", "kl", "hard", "cosine", "pearson", "correlation"] = "kl"
    calibration: Literal["no", "entropy", "focal", "sim", "conf"] = "no"
    temperature: PositiveFloat = 1
    stage: int = Field(default=-1, lt=0)
    """Which map, counted back from the deepest. A network with fewer stages gives its first."""
    align: bool = True
    """Learn a projection from the student's embedding or map to the teacher's channels."""

    def __str__(self) -> str:
        source = f"map[{self.stage}]" if self.input == "map" and self.stage != -1 else self.input
        source += f"/{self.temperature:g}" * (self.temperature != 1)
        weighting = f" by {self.calibration}" * (self.calibration != "no")
        return f"{self.distance}({' > '.join([source, *self.transforms])}){weighting}"


def transformed(student: Tensor, teacher: Tensor, operations: Sequence[Operation]) -> tuple[Tensor, Tensor]:
    for operation in operations:
        if student.ndim in operation.ranks:
            devices = [student.device] if student.device.type in ("cuda", "mps") else []
            kind = student.device.type if devices else "cuda"
            with torch.random.fork_rng(devices, enabled=operation.is_random, device_type=kind):
                student = operation.apply(student)
            teacher = operation.apply(teacher)
    return student, teacher


def find_operations(names: Sequence[str], known: Mapping[str, Any]) -> list[Operation]:
    for name in names:
        if name not in known:
            raise StillroomError(f'recipe: a distiller has no transform "{name}". {did_you_mean(name, known)}')
    return [known[name] for name in names]


class Distiller(KnowledgeSource):
    Options = DistillerOptions

    @classmethod
    def needs_for(cls, options: DistillerOptions) -> set[Need]:
        needs: set[Need] = {"logits", "maps" if options.input == "map" else options.input}
        return needs | {"labels"} if options.calibration == "focal" else needs

    @classmethod
    def suits(cls, task: str, options: DistillerOptions) -> bool:
        """The calibrations read logits as those of one class for each image."""
        reads_logits = options.input == "logits" and task != "segmentation"
        return task == "classification" or (options.calibration == "no" and not reads_logits)

    def __init__(self, options: DistillerOptions, context: Context) -> None:
        super().__init__(options, context)
        self.operations = find_operations(options.transforms, context.operations)
        student, teacher = context.student, context.teacher
        own: tuple[int, ...] = (student.classes,)
        wanted: tuple[int, ...] = (teacher.classes,)
        if options.input == "logits" and student.scores:
            own = wanted = tuple(map(min, student.scores, teacher.scores))
        elif options.input == "embedding":
            own, wanted = (student.embedding,), (teacher.embedding,)
        elif options.input == "map":
            self.stage = max(options.stage, paired_stages(student, teacher).start)
            self.teacher_stages = [self.stage]
            size = tuple(map(min, student.maps[self.stage][1:], teacher.maps[self.stage][1:]))
            own, wanted = ((shapes.maps[self.stage][0], *size) for shapes in (student, teacher))
        self.projection: nn.Module = nn.Identity()
        if options.align and options.input != "logits":
            is_map = options.input == "map"
            self.projection = nn.Conv2d(own[0], wanted[0], 1) if is_map else nn.Linear(own[0], wanted[0])
            own = wanted
        self.input_size, self.largest_size = self._sizes(own, wanted, context.batch_size)

    def _sizes(self, own: tuple[int, ...], wanted: tuple[int, ...], batch: int) -> tuple[int, int]:
        """Follow the shapes through the transforms without allocating anything."""
        pair = tuple(torch.empty(batch, *shape, device="meta") for shape in (own, wanted))
        sizes = [max(x.numel() for x in pair)]
        for operation in self.operations:
            pair = tuple(operation.apply(x) if x.ndim in operation.ranks else x for x in pair)
            sizes.append(max(x.numel() for x in pair))
        if max(sizes) > max(MAX_ELEMENTS, sizes[0]):
            raise StillroomError(
                f"Too large. {self.options} would make {max(sizes):,} values; the limit is {MAX_ELEMENTS:,}."
            )
        if pair[0].shape != pair[1].shape:
            raise StillroomError(
                f"Shapes differ. {self.options} compares {tuple(pair[0].shape)} with {tuple(pair[1].shape)}. "
                "Set `align`."
            )
        return sizes[0], max(sizes)

    def inputs(self, student: Outputs, teacher: Outputs) -> tuple[Tensor, Tensor]:
        if self.options.input == "map":
            return common_size(student.maps[self.stage], teacher.maps[self.stage])
        if self.options.input == "logits" and student.logits.ndim == 4:
            return common_size(student.logits, teacher.logits)
        return getattr(student, self.options.input), getattr(teacher, self.options.input)

    def forward(self, student: Outputs, teacher: Outputs, batch: Batch) -> dict[str, Tensor]:
        options = self.options
        own, wanted = self.inputs(student, teacher)
        own = self.projection(own)
        if options.temperature != 1:
            own, wanted = own / options.temperature, wanted / options.temperature
        distances = DISTANCES[options.distance](*transformed(own, wanted, self.operations))
        weights = CALIBRATIONS[options.calibration](student.logits.detach(), teacher.logits, batch.labels)
        return {"loss": options.temperature**2 * (weights * distances.reshape(len(weights), -1).mean(1)).mean()}
