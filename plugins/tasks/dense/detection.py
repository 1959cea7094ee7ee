"""Boxes around objects.

A label is stored as rows of class, four corners as shares of the image's sides, and whether the box is a crowd. Rows
that only fill an image's label up have the class `IGNORED`.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor

from stillroom.plugin import UNLABELED, Boxes, LabelReview, Outputs, StillroomError, Task, Views
from stillroom.plugins.tasks.dense.answers import OVERLAP, box_rows, boxes, suppressed
from stillroom.plugins.tasks.dense.assignment import overlaps
from stillroom.plugins.tasks.dense.box_metrics import BoxPrecision, suppressed_rows
from stillroom.plugins.tasks.dense.detection_head import DetectionHead
from stillroom.plugins.tasks.dense.label_files import write_coco
from stillroom.plugins.tasks.dense.parts import (
    IGNORED,
    DenseAnswers,
    DenseDefaults,
    DenseLabels,
    DenseTeacherOutputs,
    objects_in,
    without_filling,
)

_LEAST_SIDE, _LEAST_OBJECT_SIDE = 224, 20
_LEAST_VISIBLE = 0.25
"""A box with a smaller share of its area in the view is left out."""
_SAME_PLACE = 0.75
_USUAL_THRESHOLD = 0.5
"""A box must have this probability, unless labels have chosen another threshold."""


def _through(corners: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """(N, M, 4) boxes, each as the one around its image under (N, 3, 3) maps of -1 to 1."""
    x, y = 2 * corners[..., [0, 2, 0, 2]] - 1, 2 * corners[..., [1, 1, 3, 3]] - 1
    points = (np.stack([x, y, np.ones_like(x)], -1) @ affine.transpose(0, 2, 1)[:, None])[..., :2]
    return (np.concatenate([points.min(2), points.max(2)], -1) + 1) / 2


def _square(placement: np.ndarray) -> np.ndarray:
    return np.concatenate([placement, np.broadcast_to([[[0, 0, 1]]], (len(placement), 1, 3))], 1)


def _area(corners: np.ndarray) -> np.ndarray:
    return (corners[..., 2:] - corners[..., :2]).prod(-1)


def _cut_to(corners: np.ndarray, frames: np.ndarray) -> np.ndarray:
    return corners.clip(frames[:, None, [0, 1, 0, 1]], frames[:, None, [2, 3, 2, 3]])


def _in_views(corners: np.ndarray, views: Views) -> tuple[np.ndarray, np.ndarray]:
    """Return the boxes of all the images that each view shows, cut to it, and whether enough of each is left.

    `corners` are those of all the training images. A turned box becomes the upright one around it.
    """
    boxes, are_visible = [], []
    for number, layer in enumerate(views.layers):
        placement, own = _square(layer.placement), corners[layer.indices]
        whole = shown = _through(own, np.linalg.inv(placement))
        if layer.window is not None:
            window = _square(layer.window)
            shown = _through(_through(own, window @ np.linalg.inv(placement)).clip(0, 1), np.linalg.inv(window))
        shown = shown.clip(0, 1) if layer.frame is None else _cut_to(shown, layer.frame)
        covered = sum(_area(_cut_to(shown, later.frame)) for later in views.pasted[number:] if later.frame is not None)
        boxes.append(shown)
        are_visible.append(_area(shown) - covered > _LEAST_VISIBLE * _area(whole))
    return np.concatenate(boxes, 1), np.concatenate(are_visible, 1)


class BoxLabels(DenseLabels):
    def recognizes(self, labels: Iterable[Any]) -> bool:
        return any(isinstance(label, Boxes) for label in labels)

    def class_names(self, label: Any) -> Iterable[str]:
        if not isinstance(label, Boxes):
            raise StillroomError("data.task: detection needs boxes, and data.source has labels of another kind.")
        return [box.name for box in label.boxes]

    def encode(
        self, labels: Sequence[Any], numbers: Mapping[str, int], classes: int, size: tuple[int, int]
    ) -> np.ndarray:
        most = max([1, *(len(label.boxes) for label in labels if label)])
        stored = np.full((len(labels), most, 6), IGNORED, np.float32)
        for rows, label in zip(stored, labels, strict=True):
            if label is None:
                rows[:] = UNLABELED
            for row, box in zip(rows, label.boxes if label else (), strict=False):
                row[:] = numbers[box.name], *box.corners, box.is_crowd
        return stored

    def counts(self, labels: np.ndarray, classes: int) -> np.ndarray:
        shown = (np.bincount(rows[rows[:, 0] >= 0, 0].astype(int), minlength=classes) > 0 for rows in labels)
        return sum(shown, np.zeros(classes, int))

    def targets(self, labels: np.ndarray, views: Views, classes: int) -> np.ndarray:
        rows = np.concatenate([labels[layer.indices] for layer in views.layers], 1)
        rows[..., 1:5], is_visible = _in_views(labels[..., 1:5], views)
        rows[(rows[..., 0] >= 0) & ~is_visible, 0] = IGNORED
        return without_filling(rows)

    def least_side(self, labels: np.ndarray) -> float:
        """More steps on a smaller input pay, as long as three quarters of the objects stay large enough."""
        sides = np.sqrt(_area(labels[labels[..., 0] >= 0][:, 1:5]))
        return max(_LEAST_SIDE, _LEAST_OBJECT_SIDE / np.quantile(sides, 0.25)) if len(sides) else _LEAST_SIDE


class BoxAnswers(DenseAnswers):
    description = (
        "a row for each anchor: left, top, right and bottom as shares of the image's sides, and then a probability for "
        "each class. Keep the boxes whose probability is at least `decision.threshold` of the card"
    )
    columns = ("class", "probability", "left", "top", "right", "bottom")
    decode, rows = staticmethod(boxes), staticmethod(box_rows)

    def fields(self, answer: Any) -> dict[str, Any]:
        return {"classes": tuple((box["class"], box["probability"]) for box in answer), "boxes": answer}

    def agreement(self, answer: Any, other: Any) -> float:
        """The share of both models' boxes for which the other has one of that class in nearly the same place."""
        if not (answer and other):
            return float(answer == other)
        ours, theirs = (np.array([[box[side] for side in self.columns[2:]] for box in x]) for x in (answer, other))
        ours = ours[:, None]
        shared = (np.minimum(ours[..., 2:], theirs[:, 2:]) - np.maximum(ours[..., :2], theirs[:, :2])).clip(0).prod(2)
        pairs = shared >= _SAME_PLACE * (_area(ours) + _area(theirs) - shared)
        pairs &= np.array([[a["class"] == b["class"] for b in other] for a in answer])
        return float(np.concatenate([pairs.any(0), pairs.any(1)]).mean())

    def as_label(self, logits: Tensor, size: tuple[int, int], decision: Mapping[str, Any]) -> np.ndarray:
        return suppressed(logits.numpy(), decision["threshold"])

    def draw(self, pixels: np.ndarray, label: np.ndarray, colours: np.ndarray) -> np.ndarray:
        image = Image.fromarray(pixels)
        for row in label[label[:, 0] >= 0]:
            left, top, right, bottom = (row[1:5] * (image.size * 2)).tolist()
            colour = tuple(colours[int(row[0])].tolist())
            ImageDraw.Draw(image).rectangle((left, top, max(left, right), max(top, bottom)), outline=colour, width=2)
        return np.asarray(image)


class BoxTeacherOutputs(DenseTeacherOutputs):
    needs_decision = True

    def compress(self, logits: Tensor) -> Tensor:
        """Return a row for each box that suppression leaves."""
        classes, corners, probability = suppressed_rows(logits)[:, :-1].clamp(min=0).split([1, 4, 1], 2)
        return torch.cat([corners, probability * (classes == torch.arange(logits.shape[2] - 4))], 2)

    def warp_logits(self, logits: Tensor, views: Views, decision: Mapping[str, Any]) -> Tensor:
        """The odds are scaled so that a threshold that labels chose comes to lie at the usual one."""
        corners, is_visible = map(torch.from_numpy, _in_views(logits[..., :4].numpy(), views))
        shift = torch.tensor(decision.get("threshold", _USUAL_THRESHOLD)).logit()
        probabilities = torch.cat([logits[layer.indices, :, 4:] for layer in views.layers], 1)
        return torch.cat([corners.float(), is_visible[..., None] * (probabilities.logit() - shift).sigmoid()], 2)

    def pseudo_labels(self, teachers: Sequence[Outputs], weights: Sequence[float]) -> Tensor:
        """Return the boxes that any of the teachers finds likely."""
        joined = torch.cat([each.logits for each in teachers], 1)
        rows = suppressed_rows(joined)[:, :-1]
        rows[rows[..., 5] < _USUAL_THRESHOLD] = IGNORED
        rows[..., 5] = 0
        return rows


class BoxReview(LabelReview):
    write_annotations = staticmethod(write_coco)

    def uncertainty(self, outputs: Outputs) -> Tensor:
        probabilities = BoxTeacherOutputs().compress(outputs.logits)[..., 4:]
        return (probabilities * (1 - probabilities)).square().sum((1, 2))

    def disagreement(self, outputs: Outputs, labels: Tensor) -> Tensor:
        """How many likely boxes have no label of their class, and how many labels have no box at all."""
        counts = []
        for logits, rows in zip(outputs.logits, objects_in(labels), strict=True):
            found = torch.from_numpy(suppressed(logits.numpy()))
            pairs = (overlaps(rows[:, None, 1:5], found[:, 1:5])[0] >= OVERLAP) & (rows[:, :1] == found[:, 0])
            counts.append(found[~pairs.any(0) & (found[:, 5] >= _USUAL_THRESHOLD), 5].sum() + (~pairs.any(1)).sum())
        return torch.stack(counts)


class DetectionDefaults(DenseDefaults):
    # The first gradients of a new head are mostly about places, and would wear away what tells the classes apart.
    pretrained_rate_scale = 0.15
    # Two stages that learn gain more than twice the steps on a frozen backbone, if BatchNorm's statistics stay.
    keeps_statistics = True
    views_by_frozen_stages: ClassVar[Mapping[int, int]] = {4: 0, 2: 8_000}
    more_augmentation = ("mosaic",)

    def recipes(self, has_teacher: bool, is_pretrained: bool = False) -> Sequence[str]:
        if not has_teacher:
            return super().recipes(has_teacher)
        usual = ("detection", "pkd", "pseudo-boxes")
        return ("boxes", *usual) if is_pretrained else usual

    def stored_size(self, usual: tuple[int, int]) -> tuple[int, int]:
        return DetectionHead().input_size(super().stored_size(usual))


class Detection(Task):
    labels = BoxLabels()
    head = DetectionHead()
    metrics = BoxPrecision()
    answers = BoxAnswers()
    teacher_outputs = BoxTeacherOutputs()
    review = BoxReview()
    defaults = DetectionDefaults()
