"""A torch `Dataset` as training data. It is read afresh for each batch, so its own transforms keep working."""

import operator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from stillroom.core.contracts.task import UNLABELED
from stillroom.core.data.splits import hold_out
from stillroom.core.data.store import Data, Split
from stillroom.core.errors import StillroomError


def _image_and_label(dataset: Any, index: int) -> tuple[torch.Tensor, Any]:
    item = dataset[index]
    image, label = (*item, None)[:2] if isinstance(item, tuple | list) else (item, None)
    if not isinstance(image, torch.Tensor | np.ndarray) or image.ndim != 3:
        shape = getattr(image, "shape", None)
        found = f"is a {type(image).__name__}" if shape is None else f"has shape {tuple(shape)}"
        raise StillroomError(f"Image {index} of the Dataset {found}. Each must be a (C, H, W) tensor.")
    return torch.as_tensor(image), label


@dataclass(frozen=True)
class _DatasetImages:
    dataset: Any
    positions: np.ndarray
    shape: tuple[int, ...]

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, indices: np.ndarray) -> np.ndarray:
        images = [_image_and_label(self.dataset, index)[0] for index in self.positions[indices].tolist()]
        return torch.stack(images).detach().cpu().float().permute(0, 2, 3, 1).numpy()


def _survey(dataset: Any) -> tuple[np.ndarray, tuple[int, ...]]:
    """Every label, and the shape that all images share."""
    if not hasattr(dataset, "__len__") or not hasattr(dataset, "__getitem__") or not len(dataset):
        raise StillroomError(f"Give a path or a Dataset with images and a length, not this {type(dataset).__name__}.")
    labels, shape = np.empty(len(dataset), np.int64), _image_and_label(dataset, 0)[0].shape
    for index in range(len(dataset)):
        image, label = _image_and_label(dataset, index)
        if image.shape != shape:
            raise StillroomError(
                f"Image {index} of the Dataset is {tuple(image.shape)}, but image 0 is {tuple(shape)}."
            )
        try:
            labels[index] = UNLABELED if label is None else max(operator.index(label), UNLABELED)
        except TypeError:
            raise StillroomError(f"Label {index} of the Dataset is {label!r:.60}, not a class number.") from None
    return labels, (*shape[1:], shape[0])


def dataset_data(train: Any, validation: Any | None, share: float, seed: int) -> Data:
    labels, shape = _survey(train)

    def split(dataset: Any, labels: np.ndarray, positions: np.ndarray, shape: tuple[int, ...]) -> Split:
        return Split(_DatasetImages(dataset, positions, (len(positions), *shape)), labels[positions])

    def scorable(labels: np.ndarray) -> np.ndarray:
        return np.flatnonzero(labels != UNLABELED) if (labels != UNLABELED).any() else np.arange(len(labels))

    positions = np.argsort(labels == UNLABELED, kind="stable")
    if validation is None:
        validation, other_labels, other_shape = train, labels, shape
        held = scorable(labels)[hold_out(labels[scorable(labels)], share, seed)]
        positions = positions[~np.isin(positions, held)]
    else:
        other_labels, other_shape = _survey(validation)
        held = scorable(other_labels)
    if not len(held):
        raise StillroomError("Too few images to make a validation split. Pass `validation`.")
    return Data(
        train=split(train, labels, positions, shape),
        validation=split(validation, other_labels, np.random.default_rng(0).permutation(held), other_shape),
        classes=tuple(map(str, range(max(labels.max(), other_labels.max()) + 1))),
        mean=(0.0,) * shape[2],
        std=(1.0,) * shape[2],
        digest=None,
    )
