"""A distiller's gradient strength and any reason to reject it, from one pass on synthetic outputs."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional as F

from stillroom.core.compute.seeds import seeded
from stillroom.core.contracts.knowledge import Batch, Context
from stillroom.core.contracts.outputs import Outputs, Shapes
from stillroom.core.contracts.strategy import SearchContext
from stillroom.core.errors import StillroomError
from stillroom.plugins.knowledge.distiller.source import Distiller, DistillerOptions

_IMAGES = 16
_COLLAPSED_LOSS, _LEAST_AGREEMENT = 1e-12, 0.25
# A transform may cost a few times its input. Past that it would dwarf the student's own step.
_GROWTH, _SMALL = 4, 1 << 21


@dataclass(frozen=True)
class Screened:
    strength: float = 0
    """|x| * |d loss / dx| at the distiller's input x, over the same for cross-entropy at the logits.

    It does not change with the scale or size of x, so it compares losses on different layers.
    """
    agreement: float = 0
    """The cosine between the direction in which it moves the student's values and the direction to the teacher's."""
    fault: str | None = None

    @property
    def rejection(self) -> str | None:
        if self.fault is None and self.agreement < _LEAST_AGREEMENT:
            return f"Its gradient does not point toward the teacher. The cosine is {self.agreement:.2f}."
        return self.fault


def _synthetic(shapes: Shapes, stage: int, images: int, logit_scale: float) -> Outputs:
    """Like a network after BatchNorm and ReLU. The embedding is a pooled map, so it varies less."""
    read = len(shapes.maps) + stage
    maps = tuple(torch.randn(images * (n == read), *shape).relu() for n, shape in enumerate(shapes.maps))
    embedding = (0.4 + 0.4 * torch.randn(images, shapes.embedding)).relu()
    return Outputs(logit_scale * torch.randn(images, shapes.classes), embedding, maps)


def _gradient(loss: Tensor, x: Tensor) -> Tensor:
    (gradient,) = torch.autograd.grad(loss, x, retain_graph=True, allow_unused=True) if loss.requires_grad else (None,)
    return torch.zeros_like(x) if gradient is None else gradient


def _strength(loss: Tensor, x: Tensor) -> float:
    return (_gradient(loss, x).norm() * x.norm()).item()


def screen(options: DistillerOptions, context: SearchContext) -> Screened:
    both = context.student, context.teacher or context.student
    shapes = [replace(each, classes=max(2, each.classes)) for each in both]  # A detector may have one.
    images = min(_IMAGES, context.batch_size)
    with seeded("screening"), torch.enable_grad():
        labels = torch.randint(shapes[0].classes, (images,))
        try:
            source = Distiller(
                options, Context(shapes[0], shapes[1], labels, context.batch_size, operations=context.operations)
            )
        except StillroomError as error:
            return Screened(fault=str(error))
        if (size := source.measure.largest_size) > max(_SMALL, _GROWTH * source.measure.input_size):
            return Screened(fault=f"Too large. It would make {size:,} values at each step.")
        stage = source.stage if options.input == "map" else 0
        student = _synthetic(shapes[0], stage, images, 1).apply(Tensor.requires_grad_)
        teacher = _synthetic(shapes[1], stage, images, 3)
        batch = Batch(torch.empty(0), labels, torch.eye(shapes[0].classes)[labels], torch.arange(images))
        own, wanted = source.inputs(student, teacher)
        own = source.projection(own)
        loss = source.measure(own, wanted, (student.logits, teacher.logits, labels)).mean()
        agreement = F.cosine_similarity(_gradient(loss, own).flatten(), (own - wanted).flatten(), 0, 1e-30).item()
        x = student.maps[stage] if options.input == "map" else getattr(student, options.input)
        strength = _strength(loss, x) / _strength(batch.cross_entropy(student.logits), student.logits)
    if not math.isfinite(loss.item() + strength):
        return Screened(fault="Its loss or gradient overflows.")
    if abs(loss.item()) < _COLLAPSED_LOSS or strength == 0:
        return Screened(fault="Its loss or gradient is zero.")
    return Screened(strength, agreement)
