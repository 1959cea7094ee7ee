"""Loss rejection: one forward and backward pass on made-up outputs, before any training is spent."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from stillroom.core.compute.seeds import seeded
from stillroom.core.contracts.knowledge import Batch, Context
from stillroom.core.contracts.outputs import Outputs, Shapes
from stillroom.core.contracts.strategy import SearchContext
from stillroom.core.errors import StillroomError
from stillroom.plugins.knowledge.distiller.source import Distiller, DistillerOptions

_IMAGES = 16
_HUGE_LOSS, _COLLAPSED_LOSS = 1e4, 1e-8
# A weaker distiller changes nothing. Adam copes with a strong one, so only the hopeless are turned away.
_WEAKEST, _STRONGEST = 0.1, 1e4
# A transform may cost a few times its input. Past that it would dwarf the student's own step.
_GROWTH, _SMALL = 4, 1 << 21


@dataclass(frozen=True)
class Screened:
    loss: float = 0
    strength: float = 0
    """|x| * |d loss / dx| at the distiller's input x, over the same for cross-entropy at the logits.

    It does not change with the scale or size of x, so it compares losses on different layers.
    """
    fault: str | None = None

    def rejection(self, weight: float) -> str | None:
        if self.fault:
            return self.fault
        if abs(self.loss) * weight > _HUGE_LOSS:
            return f"Huge loss. It starts at {self.loss * weight:.3g}."
        if not _WEAKEST <= self.strength * weight <= _STRONGEST:
            kind = "Vanishing" if self.strength * weight < _WEAKEST else "Exploding"
            return f"{kind} gradient. It is {self.strength * weight:.2g} times that of the labels."
        return None


def _made_up(shapes: Shapes, stage: int, images: int, logit_scale: float) -> Outputs:
    """Like a network after BatchNorm and ReLU. The embedding is a pooled map, so it varies less."""
    read = len(shapes.maps) + stage
    maps = tuple(torch.randn(images * (n == read), *shape).relu() for n, shape in enumerate(shapes.maps))
    embedding = (0.4 + 0.4 * torch.randn(images, shapes.embedding)).relu()
    return Outputs(logit_scale * torch.randn(images, shapes.classes), embedding, maps)


def _strength(loss: Tensor, x: Tensor) -> float:
    (gradient,) = torch.autograd.grad(loss, x, allow_unused=True) if loss.requires_grad else (None,)
    return 0 if gradient is None else (gradient.norm() * x.norm()).item()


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
        if source.largest_size > max(_SMALL, _GROWTH * source.input_size):
            return Screened(fault=f"Too large. It would make {source.largest_size:,} values at each step.")
        stage = source.stage if options.input == "map" else 0
        student = _made_up(shapes[0], stage, images, 1).apply(Tensor.requires_grad_)
        teacher = _made_up(shapes[1], stage, images, 3)
        batch = Batch(torch.empty(0), labels, torch.eye(shapes[0].classes)[labels], torch.arange(images))
        loss = source(student, teacher, batch)["loss"]
        x = student.maps[stage] if options.input == "map" else getattr(student, options.input)
        strength = _strength(loss, x) / _strength(batch.cross_entropy(student.logits), student.logits)
    if not math.isfinite(loss.item() + strength):
        return Screened(fault="Not finite. The loss or its gradient overflows.")
    if abs(loss.item()) < _COLLAPSED_LOSS or strength == 0:
        return Screened(fault="Collapsed. The loss or its gradient is zero.")
    return Screened(loss.item(), strength)
