"""The contract between the loop and a knowledge source."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor, nn

from stillroom.core.contracts.options import Options as BaseOptions
from stillroom.core.contracts.outputs import Outputs, Shapes
from stillroom.core.contracts.task import Task

Need = Literal["labels", "indices", "validation", "logits", "embedding", "maps"]
FROM_TEACHER: frozenset[Need] = frozenset({"logits", "embedding", "maps"})


@dataclass(frozen=True)
class Context:
    """What a source knows when it is built."""

    student: Shapes
    teacher: Shapes
    """These are the teacher's shapes, or the student's own if the source needs no teacher."""
    labels: Tensor
    """These are the labels of all training images, by index, with -1 for an image that has none."""
    batch_size: int = 2
    epochs: float = 1
    teacher_classifier: nn.Module | None = None
    operations: Mapping[str, Any] = field(default_factory=dict)
    """The registered transforms of the distiller language."""


@dataclass(frozen=True)
class Batch:
    images: Tensor
    """(N, C, H, W): the view that all networks saw, before their own resizing and normalisation."""
    labels: Tensor
    """(N,): each view's main class. An image without a label has the teacher's top class here."""
    targets: Tensor
    """(N, classes): one-hot rows, blended by mixup or CutMix. All zero for an image without a label."""
    indices: Tensor
    """(N,): positions in the training split."""
    progress: float = 0
    """The share of the run that is done."""
    phase: str = "main"
    task: Task | None = None
    """The run's task. Under any but classification, `labels` and `targets` are as it encodes them."""
    offsets: Tensor | None = None
    """(classes,): added to the logits in the label loss, so that rare classes are learnt. None if none is rare."""

    def adjusted(self, logits: Tensor) -> Tensor:
        """Return the logits with the `offsets` added, which is logit adjustment (Menon et al. 2021)."""
        return logits if self.offsets is None else logits + self.offsets

    def cross_entropy(self, logits: Tensor) -> Tensor:
        """Return the label loss, to which images without a label add nothing."""
        return -(self.targets * self.adjusted(logits).log_softmax(1)).sum(1).mean()


class KnowledgeSource(nn.Module):
    """Turns the networks' outputs into named loss terms. It never runs a network.

    Its parameters train with the student, and its `state_dict` is saved in checkpoints. Draw random numbers
    from torch's global generator, which the loop seeds, so that a resumed run repeats them.
    """

    Options: ClassVar[type[BaseOptions]] = BaseOptions
    needs: ClassVar[set[Need]] = {"logits"}
    """`logits`, `embedding` and `maps` are read from both networks. `validation` asks for it every epoch."""

    tasks: ClassVar[Collection[str]] = ("classification",)
    """It can read the logits and the labels of these tasks. A source that reads neither suits every task."""

    teacher_stages: Sequence[int] | None = None
    """The teacher's maps that are read, if not all. Fewer are likelier to fit in the cache."""
    teacher_sizes: Mapping[int, tuple[int, int]] = {}
    """The teacher's map of each stage may be average-pooled to this size before it is stored and passed."""

    def __init__(self, options: Any, context: Context) -> None:
        super().__init__()
        self.options = options

    @classmethod
    def needs_for(cls, options: Any) -> set[Need]:
        """Return what the source reads. Override this where that depends on the options."""
        return cls.needs

    @classmethod
    def suits(cls, task: str, options: Any) -> bool:
        """Say whether the source can be used for this task. Override this where that depends on the options."""
        return task in cls.tasks or not cls.needs_for(options) & {"logits", "labels"}

    @classmethod
    def teaches_labelled(cls, options: Any) -> bool:
        """Say whether it has a loss on images with labels. One that only stands in for labels has not."""
        return True

    @classmethod
    def as_distillers(cls, options: Any) -> Sequence[Mapping[str, Any]]:
        """Return the options of the `distiller` that is nearest to each of its terms. A search may begin with those."""
        return ()

    def forward(self, student: Outputs, teacher: Outputs, batch: Batch) -> dict[str, Tensor]:
        """Return scalar loss terms by name, which the loop sums and weights. All inputs are fp32."""
        raise NotImplementedError

    def weigh_teachers(self, student: Outputs, losses: Sequence[Tensor]) -> Tensor | None:
        """With several teachers, each has its own instance. The first may give a factor for each one's loss."""
        return None

    def prime(self, samples: Iterable[tuple[Outputs, Outputs]]) -> None:
        """Fit adapters to a student that starts with weights, so that their first noise does not undo what it knows.

        `samples` gives the student's and the teacher's outputs on some training batches, and runs them only if read.
        """

    def end_epoch(self, metrics: Mapping[str, float]) -> Mapping[str, float]:
        """Act on the student's figures for the epoch, and return any values to be logged."""
        return {}

    def optimizer(self) -> torch.optim.Optimizer | None:
        """Return an optimizer for parameters that should not use the student's. Its rate follows the schedule."""
        return None

    def head(self) -> nn.Module | None:
        """Return a module from embedding to logits, to take the place of the student's classifier."""
        return None

    def finish(self, embeddings: Tensor, labels: Tensor) -> Mapping[str, float]:
        """Tune the head on the kept student's validation embeddings, and return any values to be logged."""
        return {}
