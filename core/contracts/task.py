"""The contract between the pipeline and a task: what is predicted, and how that is learnt and scored."""

from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from torch import Tensor

from stillroom.core.contracts.head import FittedHead, HeadData
from stillroom.core.contracts.outputs import Outputs

UNLABELED = -1
"""Fills the encoded label of an image that has none."""

Activation = Literal["softmax", "sigmoid"] | None

_RESAMPLES = 1000


@dataclass(frozen=True)
class Views:
    """A batch of augmented images, and how each came about."""

    images: Tensor
    """(N, C, H, W) in 0..1."""
    indices: np.ndarray
    """Each view's own image in the training split."""
    partners: np.ndarray
    """The index of the image mixed into each view, or the view's own."""
    share: np.ndarray
    """How much of each view is its own image: at least a half."""
    placement: np.ndarray
    """(N, 2, 3): the affine map from a view's (x, y) to its own image's, both from -1 to 1 as in `affine_grid`."""
    window: np.ndarray | None = None
    """A map of the same kind, where the view was resampled. It shows nothing where this leads outside -1 to 1."""


def bootstrapped(metric: str, difference: Callable[[np.ndarray], float], count: int) -> dict[str, float]:
    """`difference` on all `count` images, and its 95% interval over draws of them."""
    generator = np.random.default_rng(0)
    drawn = [difference(generator.integers(count, size=count)) for _ in range(_RESAMPLES)]
    low, high = np.nanpercentile(drawn, [2.5, 97.5]).tolist()
    return {metric: difference(np.arange(count)), "low": low, "high": high}


class Task:
    """It holds no state. Its labels are one array with a row for each image, of any shape after that."""

    metric: ClassVar[str]
    """The figure that choices are made by. It is in percent, and higher is better."""
    titles: ClassVar[Mapping[str, str]]
    """The figures that the report shows, with their names there. `metric` is among them."""
    alone: ClassVar[str]
    """The recipe that learns from labels only. It trains teachers and baselines."""
    taught: ClassVar[Sequence[str]]
    """Recipes for a search to try. The default is the first of the first three that the networks allow."""
    untaught: ClassVar[Sequence[str]]
    """Likewise, where there is no teacher."""
    alone_pretrained: ClassVar[str | None] = None
    """In the place of `alone`, for the baseline of a student that starts with weights."""
    taught_pretrained: ClassVar[Sequence[str]] = ()
    """These come before `taught`, for such a student of stored outputs."""
    allows_mixing: ClassVar[bool] = True
    """Whether `targets` can follow mixup and CutMix."""
    labeled_share: ClassVar[float] = 0
    """The least share of a batch that has labels, where some images have none. Labelled ones are repeated for it."""
    scores_training: ClassVar[bool] = True
    """Whether `scores` is cheap enough to be taken on every training batch."""
    columns: ClassVar[Sequence[str]] = ("class", "probability")
    """Of the table that `predict` prints, after `path`."""
    activation: ClassVar[Activation] = None
    """What an exported target applies to the logits, over their second dimension, to give probabilities."""
    output: ClassVar[str] = "the model's outputs"
    """What a target gives for an image, in words for its README."""
    has_one_class: ClassVar[bool] = False
    """Whether classes exclude each other, so that a model with one score can tell two apart."""
    least_classes: ClassVar[int] = 2
    stretches: ClassVar[bool] = False
    """Whether images are stretched to the stored size, so that nothing is cut away, or cropped to it."""
    largest_side: ClassVar[int] = 224
    """Of the size that images are stored at by default."""
    tuning_epochs: ClassVar[float] = 10
    """The most that a pretrained teacher is fine-tuned for, unless the user says."""
    statistics_images: ClassVar[int] = 2048
    """The most images on which BatchNorm's statistics are measured."""

    def network(self, source: Any, classifier: Callable[[Any], Any]) -> Any:
        """The model that `source` describes, with this task's head. `classifier` loads it as a classifier."""
        return classifier(source)

    def stored_size(self, usual: tuple[int, int]) -> tuple[int, int]:
        """The default for images of this usual size."""
        scale = min(1, self.largest_side / max(usual))
        return max(1, round(usual[0] * scale)), max(1, round(usual[1] * scale))

    def empty_classes(self, classes: Sequence[str], shown: Set[str]) -> list[str]:
        """Those that no label shows, if that looks like a mistake."""
        return [name for name in classes if name not in shown] if shown else []

    def batch_size(self, usual: int) -> int:
        """The default, given the one for classifying as many images."""
        return usual

    def recognizes(self, labels: Iterable[Any]) -> bool:
        """Whether labels as a reader gave them are this task's. `data.task: auto` takes the one task that says so."""
        raise NotImplementedError

    def names(self, label: Any) -> Iterable[str]:
        """The classes in one image's label, which is not None."""
        raise NotImplementedError

    def encode(self, labels: Sequence[Any], numbers: Mapping[str, int], classes: int) -> np.ndarray:
        """A reader's labels as they are stored. `numbers` has the place of each name that `names` gave."""
        raise NotImplementedError

    def placed(
        self, labels: Sequence[Any], numbers: Mapping[str, int], classes: int, size: tuple[int, int]
    ) -> np.ndarray:
        """`encode`, for labels that depend on the size that their images are stored at."""
        return self.encode(labels, numbers, classes)

    def least_side(self, labels: np.ndarray) -> float:
        """The smallest input, in pixels a side, that a time plan may choose for these training labels."""
        return 0

    def strata(self, labels: np.ndarray) -> np.ndarray:
        """(N,): a class for each image, by which splits are balanced. `UNLABELED` for an image with no label."""
        raise NotImplementedError

    def counts(self, labels: np.ndarray, classes: int) -> np.ndarray:
        """(classes,): how many of these labelled images show each class."""
        raise NotImplementedError

    def targets(self, labels: np.ndarray, views: Views, classes: int) -> np.ndarray:
        """What the views should be answered with. `labels` are those of the whole training split."""
        raise NotImplementedError

    def label_loss(self, outputs: Outputs, targets: Tensor) -> Tensor:
        """A scalar, to which images without a label add nothing."""
        raise NotImplementedError

    def fit_head(self, data: HeadData) -> FittedHead:
        """A linear head on a frozen encoder's embeddings. A task without this cannot have a foundation teacher."""
        raise NotImplementedError

    @property
    def can_fit_head(self) -> bool:
        return type(self).fit_head is not Task.fit_head

    def encoders(self, data: Any, descriptions: Mapping[str, Sequence[str]]) -> list[str]:
        """For a task without `fit_head`: the registered encoders that `teacher.model: auto` tries, in order."""
        return []

    def stored(self, logits: Tensor) -> Tensor:
        """A teacher's logits as they are kept for every image: in the same form, but perhaps smaller."""
        return logits

    def followed(self, stored: Outputs, views: Views, decision: Mapping[str, Any]) -> Outputs:
        """The outputs for `views`, from those stored for all training images. A mix of two gets that mix of theirs."""
        share = torch.from_numpy(views.share).float()[:, None]
        return stored.apply(lambda x: x[views.partners].float().lerp(x[views.indices].float(), share) if len(x) else x)

    def completed(self, labels: Tensor, teachers: Sequence[Outputs], weights: Sequence[float]) -> Tensor:
        """A batch's labels, with the teachers' answer where there is none."""
        guessed = self.guess(teachers, weights)
        return torch.where(labels == UNLABELED, guessed, labels) if (labels != UNLABELED).any() else guessed

    def uncertainty(self, outputs: Outputs) -> Tensor:
        """(N,): how unsure a teacher is of each image. `review` asks for the labels of the highest."""
        return self.image_losses(outputs, self.guess([outputs], [1]))

    def disagreement(self, outputs: Outputs, labels: Tensor) -> Tensor:
        """(N,): how strongly a teacher disputes each label, and 0 where it does not."""
        differs = (self.guess([outputs], [1]) != labels).reshape(len(labels), -1).any(1)
        return differs * self.image_losses(outputs, labels).clamp(min=1e-9)

    write_labels: ClassVar[Callable[..., Path] | None] = None
    """Where answers are corrected in an annotation tool and not on `review`'s page: `(folder, answered, card)` writes
    them, from each image's path, size and answer, and returns what the user is to open."""

    def guess(self, teachers: Sequence[Outputs], weights: Sequence[float]) -> Tensor:
        """The teachers' joint answer, encoded as labels are. It stands in where an image has none."""
        raise NotImplementedError

    def condensed(self, logits: Tensor, labels: Tensor) -> Tensor:
        """What is kept of a few images' logits while a split is scored. The methods below get that as `logits`."""
        return logits

    def scores(self, outputs: Outputs, labels: Tensor) -> dict[str, float]:
        """`metric`, `loss` and any other figures."""
        raise NotImplementedError

    def image_losses(self, outputs: Outputs, labels: Tensor) -> Tensor:
        """(N,): a smooth score for each image, lower for better. A search compares candidates by it, in pairs."""
        raise NotImplementedError

    def logit_scale(self, outputs: Outputs, labels: Tensor) -> float:
        """The factor that calibrates these validation logits."""
        return 1

    def decision(self, outputs: Outputs, labels: Tensor) -> dict[str, Any]:
        """What is tuned on validation to turn outputs into answers, as plain data. It goes into `model.json`."""
        return {}

    def training_decision(self, outputs: Outputs, labels: Tensor) -> dict[str, Any]:
        """`decision`, where there are only training images to tune it on. Leave out what they would get wrong."""
        return self.decision(outputs, labels)

    def test_scores(
        self, outputs: Outputs, labels: Tensor, decision: Mapping[str, Any], counts: np.ndarray
    ) -> dict[str, float]:
        """`scores`, with any that depend on the decision or on the classes' counts in training."""
        return self.scores(outputs, labels)

    def coverage_curve(self, outputs: Outputs, labels: Tensor) -> list[tuple[float, float]]:
        """Where a model can abstain: percentages of the images, the most confident, each with `metric` on those."""
        return []

    def class_scores(self, outputs: Outputs, labels: Tensor) -> np.ndarray:
        """(classes,): `metric` for each class, and NaN for one that no image shows."""
        raise NotImplementedError

    def resampled(self, outputs: Outputs, labels: Tensor) -> Callable[[np.ndarray], float]:
        """A function that gives `metric` on the images with the given indices, which may repeat."""
        return lambda chosen: self.scores(outputs.rows(chosen), labels[chosen])[self.metric]

    def interval(self, outputs: Outputs, labels: Tensor) -> dict[str, float]:
        """`low` and `high`: a 95% interval for `metric`, from a bootstrap over images.

        A bootstrap knows only the images that it has, and would give ten flawless answers no doubt at all. So the
        interval also allows for the share of images, of any score, that a sample of this size can have missed.
        """
        found = bootstrapped(self.metric, self.resampled(outputs, labels), len(labels))
        score, seen = found[self.metric], 0.025 ** (1 / len(labels))
        return {"low": min(found["low"], seen * score), "high": max(found["high"], 100 - seen * (100 - score))}

    def gain(self, student: Outputs, baseline: Outputs, labels: Tensor) -> dict[str, float]:
        """The difference in `metric`, with `low` and `high`: a 95% interval from a paired bootstrap over images."""
        ours, theirs = self.resampled(student, labels), self.resampled(baseline, labels)
        return bootstrapped(self.metric, lambda chosen: ours(chosen) - theirs(chosen), len(labels))

    def doubts(self, outputs: Outputs, labels: Tensor) -> list[str]:
        """Warnings about a teacher whose outputs on these validation images look wrong."""
        return []

    def describe(self, label: np.ndarray, classes: Sequence[str]) -> list[str]:
        """The names in one encoded label."""
        raise NotImplementedError

    def answered(self, outputs: Outputs, card: Mapping[str, Any]) -> list[list[str]]:
        """The names in each image's answer."""
        answers = self.answers(outputs.logits.numpy(), card)
        return [[row["class"] for row in self.rows(answer, card, Path())] for answer in answers]

    def rows(self, answer: Any, card: Mapping[str, Any], file: Path) -> list[dict[str, Any]]:
        """One image's rows of `predict`'s table. An answer that fits in none goes to `file`, which lacks a suffix."""
        pairs = answer if isinstance(answer, list) else [answer]
        return [{"class": name, "probability": f"{probability:.4f}"} for name, probability in pairs]

    def parts(self, answer: Any) -> dict[str, Any]:
        """One image's answer as the fields of the `Answer` that `stillroom.load` gives."""
        return {"classes": tuple(answer if isinstance(answer, list) else [answer])}

    def agreement(self, answer: Any, other: Any) -> float:
        """How far two models' answers for one image are the same, from 0 to 1."""
        ours, theirs = ({name for name, _ in self.parts(each)["classes"]} for each in (answer, other))
        return float(ours == theirs)

    def pictures(self, split: Any, networks: Mapping[str, Any], classes: Sequence[str]) -> Any:
        """For the report, where answers are drawn: some images with each one's answer over them, and a legend."""
        return None

    @staticmethod
    def answers(logits: np.ndarray, card: Mapping[str, Any]) -> list[Any]:
        """For each image, a class name with its probability, or a list of such pairs.

        `card` is `model.json`. The logged MLflow model carries a copy of the file that defines this function, so make
        it a function in a file that imports only NumPy.
        """
        raise NotImplementedError
