"""Boxes around objects.

A label is stored as rows of class, four corners as shares of the image's sides, and whether the box is a crowd. Rows
that only fill an image's label up have the class `IGNORED`.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor

from stillroom.core.contracts.outputs import Outputs
from stillroom.core.contracts.task import UNLABELED, Views
from stillroom.core.errors import StillroomError
from stillroom.core.models.loaders.inference_model import InferenceModel
from stillroom.plugins.annotations import Boxes
from stillroom.plugins.tasks.dense.adapter import IGNORED, Adapter, Encoder, objects_in
from stillroom.plugins.tasks.dense.answers import LEAST_PROBABILITY, MOST_BOXES, OVERLAP, box_rows, boxes, suppressed
from stillroom.plugins.tasks.dense.assignment import overlaps
from stillroom.plugins.tasks.dense.box_files import BoxFile
from stillroom.plugins.tasks.dense.coco_scores import Evaluation, weighted_precision
from stillroom.plugins.tasks.dense.label_files import write_coco
from stillroom.plugins.tasks.dense.own_classes import groups_among
from stillroom.plugins.tasks.dense.patches import BoxHead
from stillroom.plugins.tasks.dense.task import DenseTask

_DIVISOR = 32
_LEAST_SIDE, _LEAST_OBJECT_SIDE = 224, 20
_LEAST_VISIBLE = 0.25
"""A box with a smaller share of its area in the view is left out."""
_DOUBTFUL_AP50, _SAME_PLACE = 5, 0.75
_USUAL_THRESHOLD = 0.5
"""Where no labels choose one."""


def _through(corners: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """(N, M, 4) boxes, each as the one around its image under (N, 3, 3) maps of -1 to 1."""
    x, y = 2 * corners[..., [0, 2, 0, 2]] - 1, 2 * corners[..., [1, 1, 3, 3]] - 1
    points = (np.stack([x, y, np.ones_like(x)], -1) @ affine.transpose(0, 2, 1)[:, None])[..., :2]
    return (np.concatenate([points.min(2), points.max(2)], -1) + 1) / 2


def _square(placement: np.ndarray) -> np.ndarray:
    return np.concatenate([placement, np.broadcast_to([[[0, 0, 1]]], (len(placement), 1, 3))], 1)


def _area(corners: np.ndarray) -> np.ndarray:
    return (corners[..., 2:] - corners[..., :2]).prod(-1)


def _in_views(corners: np.ndarray, views: Views) -> tuple[np.ndarray, np.ndarray]:
    """The boxes cut to their views, and whether enough is left. A turned one becomes the upright one around it."""
    placement = _square(views.placement)
    whole = shown = _through(corners, np.linalg.inv(placement))
    if views.window is not None:
        window = _square(views.window)
        framed = _through(corners, window @ np.linalg.inv(placement))
        shown = _through(framed.clip(0, 1), np.linalg.inv(window))
    return shown.clip(0, 1), _area(shown.clip(0, 1)) > _LEAST_VISIBLE * _area(whole)


class Detection(DenseTask):
    metric = "map"
    titles = {"map": "AP", "map50": "AP50"}
    taught = ("detection", "pkd", "pseudo-boxes")
    usual_scale = (0.0,), (1.0,)
    taught_pretrained = ("boxes",)
    patch_head, write_labels = staticmethod(BoxHead), staticmethod(write_coco)
    columns = ("class", "probability", "left", "top", "right", "bottom")
    answers, rows = staticmethod(boxes), staticmethod(box_rows)
    output = (
        "a row for each anchor: left, top, right and bottom as shares of the image's sides, and then a probability for "
        "each class. Keep those from `decision.threshold` of the card, and suppress those that overlap a likelier one"
    )

    def recognizes(self, labels: Iterable[Any]) -> bool:
        return any(isinstance(label, Boxes) for label in labels)

    def names(self, label: Any) -> Iterable[str]:
        if not isinstance(label, Boxes):
            raise StillroomError("data.task: detection needs boxes, and data.source has labels of another kind.")
        return [box.name for box in label.boxes]

    def encoders(self, data: Any, descriptions: Mapping[str, Sequence[str]]) -> list[str]:
        """DETR's boxes are good only for things like those that it has learnt."""
        known = sum(map(bool, groups_among(self.published_classes(), data.classes, dict(descriptions))))
        return ["detr"] * (2 * known >= len(data.classes) or not data.train.labeled) + ["dinov2"]

    def published_classes(self) -> tuple[str, ...]:
        from torchvision.models.detection import FCOS_ResNet50_FPN_Weights

        return tuple(FCOS_ResNet50_FPN_Weights.DEFAULT.meta["categories"][1:])

    def input_size(self, wanted: tuple[int, int]) -> tuple[int, int]:
        """Anchors lie where their pixels are only if every stride divides the sides."""
        rows, columns = (_DIVISOR * max(1, round(side / _DIVISOR)) for side in wanted)
        return rows, columns

    def adapter(self, module: torch.nn.Module, images: Tensor, classes: int) -> Adapter | None:
        if isinstance(module, InferenceModel):
            return BoxFile(module, images, classes)
        from stillroom.plugins.tasks.dense import detectors  # torchvision takes a second to import.

        return detectors.detector(module, images, classes)

    def built_on(self, encoder: Encoder, images: Tensor, classes: int, width: int) -> Adapter:
        from stillroom.plugins.tasks.dense import detectors

        return detectors.built_in(encoder, images, classes, width)

    def placed(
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

    def least_side(self, labels: np.ndarray) -> float:
        """More steps on a smaller input pay, as long as three quarters of the objects stay large enough."""
        sides = np.sqrt(_area(labels[labels[..., 0] >= 0][:, 1:5]))
        return max(_LEAST_SIDE, _LEAST_OBJECT_SIDE / np.quantile(sides, 0.25)) if len(sides) else _LEAST_SIDE

    def targets(self, labels: np.ndarray, views: Views, classes: int) -> np.ndarray:
        rows = labels[views.indices].copy()
        rows[..., 1:5], is_visible = _in_views(rows[..., 1:5], views)
        rows[(rows[..., 0] >= 0) & ~is_visible, 0] = IGNORED
        return rows

    def stored(self, logits: Tensor) -> Tensor:
        """A row for each box that suppression leaves."""
        classes, corners, probability = self.condensed(logits, logits)[:, :-1].clamp(min=0).split([1, 4, 1], 2)
        return torch.cat([corners, probability * (classes == torch.arange(logits.shape[2] - 4))], 2)

    def moved(self, logits: Tensor, views: Views, decision: Mapping[str, Any]) -> Tensor:
        """The odds are scaled so that a threshold that labels chose comes to lie at the usual one."""
        corners, is_visible = map(torch.from_numpy, _in_views(logits[..., :4].numpy(), views))
        shift = torch.tensor(decision.get("threshold", _USUAL_THRESHOLD)).logit()
        return torch.cat([corners.float(), is_visible[..., None] * (logits[..., 4:].logit() - shift).sigmoid()], 2)

    def guess(self, teachers: Sequence[Outputs], weights: Sequence[float]) -> Tensor:
        """The likely boxes of any of them."""
        joined = torch.cat([each.logits for each in teachers], 1)
        rows = self.condensed(joined, joined)[:, :-1]
        rows[rows[..., 5] < _USUAL_THRESHOLD] = IGNORED
        rows[..., 5] = 0
        return rows

    def uncertainty(self, outputs: Outputs) -> Tensor:
        probabilities = self.stored(outputs.logits)[..., 4:]
        return (probabilities * (1 - probabilities)).square().sum((1, 2))

    def disagreement(self, outputs: Outputs, labels: Tensor) -> Tensor:
        """How many likely boxes have no label of their class, and how many labels have no box at all."""
        counts = []
        for logits, rows in zip(outputs.logits, objects_in(labels), strict=True):
            found = torch.from_numpy(suppressed(logits.numpy()))
            pairs = (overlaps(rows[:, None, 1:5], found[:, 1:5])[0] >= OVERLAP) & (rows[:, :1] == found[:, 0])
            counts.append(found[~pairs.any(0) & (found[:, 5] >= _USUAL_THRESHOLD), 5].sum() + (~pairs.any(1)).sum())
        return torch.stack(counts)

    def label_loss(self, outputs: Outputs, targets: Tensor) -> Tensor:
        if outputs.own_loss is None:
            raise StillroomError("recipe: a detector's label loss can be taken only of a student in training.")
        return outputs.own_loss(outputs.logits, targets)

    def condensed(self, logits: Tensor, labels: Tensor) -> Tensor:
        """The boxes that suppression leaves, with their probability last; then a row with the number of classes."""
        found = np.full((len(logits), MOST_BOXES + 1, 6), IGNORED, np.float32)
        found[:, -1, 1] = logits.shape[2] - 4
        for rows, output in zip(found, logits.cpu().numpy(), strict=True):
            kept = suppressed(output)
            rows[: len(kept)] = kept
        return torch.from_numpy(found)

    @staticmethod
    def _evaluation(outputs: Outputs, labels: Tensor) -> Evaluation:
        found = outputs.logits.numpy()
        return Evaluation(found[:, :-1], labels.numpy(), int(found[0, -1, 1]))

    def scores(self, outputs: Outputs, labels: Tensor) -> dict[str, float]:
        """`loss` is the mean of `image_losses`, since two detectors' own losses cannot be compared."""
        evaluation = self._evaluation(outputs, labels)
        shown = evaluation.precisions[:, ~np.isnan(evaluation.precisions[0])]
        means = (float(each.mean()) if each.size else 0.0 for each in (shown, shown[0]))
        losses = self._losses(evaluation, len(labels))
        return dict(zip(("map", "map50"), means, strict=True)) | {"loss": float(losses.mean())}

    def image_losses(self, outputs: Outputs, labels: Tensor) -> Tensor:
        return torch.from_numpy(self._losses(self._evaluation(outputs, labels), len(labels)))

    @staticmethod
    def _losses(evaluation: Evaluation, images: int) -> np.ndarray:
        """An image's share of 1 - AP: each of its objects adds what precision lacks where the object is found."""
        losses, matches = np.zeros(images), [each for each in evaluation.matches() if each.objects.any()]
        for each in matches:
            precisions = each.hits.cumsum(1) / np.maximum((each.hits | each.misses).cumsum(1), 1)
            earned = np.bincount(each.images, (precisions * each.hits).mean(0), images)
            losses += (each.objects - earned) / each.objects.mean() / len(matches)
        return losses

    def class_scores(self, outputs: Outputs, labels: Tensor) -> np.ndarray:
        return self._evaluation(outputs, labels).precisions.mean(0)

    def resampled(self, outputs: Outputs, labels: Tensor) -> Callable[[np.ndarray], float]:
        matches = self._evaluation(outputs, labels).matches()
        return lambda chosen: weighted_precision(matches, np.bincount(chosen, minlength=len(labels)))

    def decision(self, outputs: Outputs, labels: Tensor) -> dict[str, Any]:
        """The least probability of a box that is reported: the one with the best F1 at an overlap of 0.5."""
        matches, threshold = self._evaluation(outputs, labels).matches(), LEAST_PROBABILITY
        counted = [(x.probabilities, x.hits[0], x.hits[0] | x.misses[0]) for x in matches]
        if any(hits.any() for _, hits, _ in counted):
            probabilities, hits, said = map(np.concatenate, zip(*counted, strict=True))
            order, objects = np.argsort(-probabilities), sum(each.objects.sum() for each in matches)
            best = (hits[order].cumsum() / (said[order].cumsum() + objects)).argmax()
            threshold = round(float(np.append(probabilities[order], threshold)[best : best + 2].mean()), 4)
        return {"threshold": threshold, "overlap": OVERLAP}

    def doubts(self, outputs: Outputs, labels: Tensor) -> list[str]:
        if (found := self.scores(outputs, labels)["map50"]) > _DOUBTFUL_AP50:
            return []
        return [
            f"The teacher has an AP50 of only {found:.1f}% on validation. Check its weights, its mean and std, and the "
            "order of data.classes."
        ]

    def as_label(self, logits: Tensor, size: tuple[int, int], decision: Mapping[str, Any]) -> np.ndarray:
        return suppressed(logits.numpy(), decision["threshold"])

    def pictured(self, pixels: np.ndarray, label: np.ndarray, colours: np.ndarray) -> np.ndarray:
        image = Image.fromarray(pixels)
        for row in label[label[:, 0] >= 0]:
            left, top, right, bottom = (row[1:5] * (image.size * 2)).tolist()
            colour = tuple(colours[int(row[0])].tolist())
            ImageDraw.Draw(image).rectangle((left, top, max(left, right), max(top, bottom)), outline=colour, width=2)
        return np.asarray(image)

    def parts(self, answer: Any) -> dict[str, Any]:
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
