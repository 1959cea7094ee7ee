"""A task for classes that have an order, such as grades of ripeness. A near miss costs less than a far one.

The order is that of `data.classes`.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from grade_answers import median_grades, named_grades
from torch import Tensor
from torch.nn import functional as F

from stillroom import plugin


class GradeLabels(plugin.Labels):
    is_exclusive = True
    allows_mixing = False

    def recognizes(self, labels: Iterable[Any]) -> bool:
        """Grades look like any other classes, so only `data.task: grades` chooses this task."""
        return False

    def class_names(self, label: str) -> list[str]:
        return [label]

    def encode(
        self, labels: Sequence[Any], numbers: Mapping[str, int], classes: int, size: tuple[int, int]
    ) -> np.ndarray:
        return np.array([plugin.UNLABELED if label is None else numbers[label] for label in labels], np.int64)

    def strata(self, labels: np.ndarray) -> np.ndarray:
        return labels

    def counts(self, labels: np.ndarray, classes: int) -> np.ndarray:
        return np.bincount(labels, minlength=classes)

    def targets(self, labels: np.ndarray, views: plugin.Views, classes: int) -> np.ndarray:
        """A crop or a flip does not change a grade."""
        return labels[views.indices]


def distance_losses(logits: Tensor, grades: Tensor) -> Tensor:
    """Return each image's squared earth mover's distance from its grade."""
    wanted = F.one_hot(grades.clamp(min=0), logits.shape[1])
    return (logits.softmax(1) - wanted).cumsum(1).square().sum(1)


class GradeHead(plugin.Head):
    def loss(self, outputs: plugin.Outputs, targets: Tensor) -> Tensor:
        return (distance_losses(outputs.logits, targets) * (targets != plugin.UNLABELED)).mean()


class Closeness(plugin.Metrics):
    """An answer scores 100 if it is right, and 0 if it is as far from the truth as the ends of the scale are apart."""

    main = "closeness"
    titles = {"closeness": "Closeness"}

    def scores(
        self,
        outputs: plugin.Outputs,
        labels: Tensor,
        decision: Mapping[str, Any] | None = None,
        train_counts: np.ndarray | None = None,
    ) -> dict[str, float]:
        closeness = self._closeness(outputs, labels).mean()
        return {"closeness": float(closeness), "loss": self.image_losses(outputs, labels).mean().item()}

    def class_scores(self, outputs: plugin.Outputs, labels: Tensor) -> np.ndarray:
        classes = outputs.logits.shape[1]
        sums = np.bincount(labels.numpy(), self._closeness(outputs, labels), classes)
        with np.errstate(invalid="ignore"):
            return sums / np.bincount(labels.numpy(), minlength=classes)

    def image_losses(self, outputs: plugin.Outputs, labels: Tensor) -> Tensor:
        return distance_losses(outputs.logits, labels)

    def _closeness(self, outputs: plugin.Outputs, labels: Tensor) -> np.ndarray:
        grades, _ = median_grades(outputs.logits.cpu().numpy())
        return 100 - 100 * np.abs(grades - labels.cpu().numpy()) / (outputs.logits.shape[1] - 1)


class GradeAnswers(plugin.Answers):
    activation = "softmax"
    description = "a probability for each grade"
    decode = staticmethod(named_grades)


class Grades(plugin.Task):
    labels = GradeLabels()
    head = GradeHead()
    metrics = Closeness()
    answers = GradeAnswers()


@plugin.hookimpl
def stillroom_tasks() -> dict[str, type[plugin.Task]]:
    return {"grades": Grades}
