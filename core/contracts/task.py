"""The contract between the pipeline and a task. A task says what is predicted, as a few small parts."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from stillroom.core.contracts.answers import Answers
from stillroom.core.contracts.head import Head
from stillroom.core.contracts.labels import Labels
from stillroom.core.contracts.metrics import Metrics
from stillroom.core.contracts.teacher_outputs import LabelReview, TeacherOutputs


class TaskDefaults:
    """What a run of this task uses for the settings that the user left open."""

    largest_side: ClassVar[int] = 224
    """Images are stored with at most this many pixels on their longer side."""
    labeled_share: ClassVar[float] = 0
    """Where some images have no label, the labelled ones are repeated until they fill this share of a batch."""
    tuning_epochs: ClassVar[float] = 10
    """A pretrained teacher is fine-tuned for at most this many epochs."""
    statistics_images: ClassVar[int] = 2048
    """BatchNorm's statistics are measured on at most this many images."""
    stores_costly_teachers: ClassVar[bool] = False
    """If true, a finished teacher from a model file or from transformers runs once on each image, not on each view."""
    background_class: ClassVar[str | None] = None
    """This class stands for all that the others leave. `init` adds it to the names for images without labels."""
    more_augmentation: ClassVar[Sequence[str]] = ()
    """A time plan adds these augmentations to the usual ones, for photographs."""
    views_by_frozen_stages: ClassVar[Mapping[int, int]] = {3: 0, 2: 25_000, 1: 60_000}
    """A time plan freezes the fewest of these stages whose number of views it has time for. The most come first.

    Each stage that learns slows the steps, and repays that only in a long enough training.
    """
    enough_epochs: ClassVar[float] = 30
    """A small set has taught what it can by then, so that many epochs stand for any number of those views."""
    new_layer_rate: ClassVar[float] = 3e-3
    """Beside Muon or frozen stages, AdamW trains the layers that start without weights at this rate."""
    pretrained_rate_scale: ClassVar[float] = 1
    """The layers that come with weights learn at this share of the usual rate, unless `train.lr_scale` is set."""
    keeps_statistics: ClassVar[bool | None] = None
    """This is `train.keep_statistics` for a network that comes with weights. None leaves it to the rate's trials."""
    stretches: ClassVar[Sequence[float]] = ()
    """Validation chooses `train.stretch` among these factors and 1. With none, the logits are never stretched."""

    def baseline_recipe(self, is_pretrained: bool = False) -> str:
        """Name the recipe that learns from labels only. It trains baselines, and teachers that have no weights."""
        return "labels-only"

    def recipes(self, has_teacher: bool, is_pretrained: bool = False) -> Sequence[str]:
        """Name the recipes for a student. The default is the first that the networks allow.

        `is_pretrained` is true for a student that starts with weights and learns from a teacher's stored outputs.
        """
        return (self.baseline_recipe(),)

    def stored_size(self, usual: tuple[int, int]) -> tuple[int, int]:
        """Return the height and width that images are stored at, given their usual size."""
        scale = min(1, self.largest_side / max(usual))
        return max(1, round(usual[0] * scale)), max(1, round(usual[1] * scale))

    def batch_size(self, usual: int) -> int:
        """Return the batch size, given the one that would suit classifying as many images."""
        return usual


class Task:
    """A subclass sets each part to an instance. Neither a task nor its parts hold any state."""

    labels: ClassVar[Labels]
    """This part encodes the labels, and makes them follow an augmented view."""
    head: ClassVar[Head]
    """This part gives a network its last layers, and has the loss on the labels."""
    metrics: ClassVar[Metrics]
    """This part scores a network's outputs."""
    answers: ClassVar[Answers]
    """This part turns a network's outputs into what a user is told."""
    teacher_outputs: ClassVar[TeacherOutputs] = TeacherOutputs()
    """This part stores a teacher's outputs, and makes pseudo-labels of them."""
    review: ClassVar[LabelReview | None] = None
    """This part chooses the images for `stillroom review`. A task without it cannot be reviewed."""
    defaults: ClassVar[TaskDefaults] = TaskDefaults()
    """This part has the task's recipes and its other defaults."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        required = {"labels": Labels, "head": Head, "metrics": Metrics, "answers": Answers}
        for name, kind in required.items():
            if not isinstance(getattr(cls, name, None), kind):
                raise TypeError(
                    f"The task {cls.__name__} must set `{name}` to an instance of stillroom.plugin.{kind.__name__}. "
                    "See docs/plugins.md"
                )
