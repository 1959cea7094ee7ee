"""Accuracy, the interval of a gain, and measures of how near a student is to its teacher."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

_MANY_SHOT, _FEW_SHOT = 100, 20
_Z95 = 1.959964


def hits(logits: Tensor, labels: Tensor) -> Tensor:
    """How many images have their class on top, and among the top five."""
    top5 = logits.topk(min(5, logits.shape[1])).indices == labels[:, None]
    return torch.stack([(logits.argmax(1) == labels).sum(), top5.sum()])


def accuracy(counts: Sequence[float], images: int, classes: int) -> dict[str, float]:
    """Percentages from `hits`. With five classes or fewer, top-5 says nothing and is left out."""
    return {"top1": 100 * counts[0] / images} | ({"top5": 100 * counts[1] / images} if classes > 5 else {})


def score(logits: Tensor, labels: Tensor) -> dict[str, float]:
    counts = hits(logits, labels).tolist()
    return accuracy(counts, *logits.shape) | {"loss": F.cross_entropy(logits, labels).item()}


def class_accuracy(correct: np.ndarray, labels: np.ndarray, classes: int) -> np.ndarray:
    """Percent for each class; NaN for one with no images."""
    with np.errstate(invalid="ignore"):
        return 100 * np.bincount(labels, correct, classes) / np.bincount(labels, minlength=classes)


def long_tail_accuracy(by_class: np.ndarray, training_counts: np.ndarray) -> dict[str, float]:
    """Means over all classes, and over those with more than 100, 20 to 100, and under 20 training images."""
    many, few = training_counts > _MANY_SHOT, training_counts < _FEW_SHOT
    groups = {"balanced": many | True, "many_shot": many, "medium_shot": ~many & ~few, "few_shot": few}
    tested = {name: by_class[group & ~np.isnan(by_class)] for name, group in groups.items()}
    return {name: float(values.mean()) for name, values in tested.items() if len(values)}


def paired_gain(student: np.ndarray, baseline: np.ndarray) -> dict[str, float]:
    """The gain in points from two models' hits on the same images, with a 95% interval.

    The interval is Agresti and Min's (2005): Wald's, with half an image added to each cell of the paired
    table, which keeps it honest when the models seldom disagree.
    """
    won, lost, images = int((student & ~baseline).sum()), int((baseline & ~student).sum()), len(student)
    centre = (won - lost) / (images + 2)
    margin = _Z95 * math.sqrt(won + lost + 1 - (won - lost) ** 2 / (images + 2)) / (images + 2)
    return {
        "top1": 100 * (won - lost) / images,
        "low": 100 * max(centre - margin, -1),
        "high": 100 * min(centre + margin, 1),
    }


def average_relative_improvement(ours: Sequence[float], other: Sequence[float], alone: Sequence[float]) -> float | None:
    """ARI in percent: the mean of (ours - other) / (other - alone). None unless `other` always beats `alone`."""
    rows = list(zip(ours, other, alone, strict=True))
    if any(rival <= base for _, rival, base in rows):
        return None
    return 100 * sum((mine - rival) / (rival - base) for mine, rival, base in rows) / len(rows)


def linear_cka(first: Tensor, second: Tensor) -> float:
    """Centred kernel alignment of two (N, D) embeddings: 1 if they agree up to rotation and scale."""
    first, second = (F.normalize((x - x.mean(0)).double(), dim=(0, 1)) for x in (first, second))  # type: ignore[arg-type]
    own, other = first @ first.T, second @ second.T
    return ((own * other).sum() / (own.norm() * other.norm()).clamp_min(1e-12)).item()


def sharpness_gap(student: Tensor, teacher: Tensor) -> float:
    """The distance between the mean log-sum-exp of two networks' mean-centred logits."""
    first, second = ((x - x.mean(1, keepdim=True)).logsumexp(1).mean() for x in (student, teacher))
    return (first - second).abs().item()
