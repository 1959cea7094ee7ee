"""The further contract of a task whose answers have places in the image, as masks and boxes do."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from stillroom.core.contracts.outputs import Outputs
from stillroom.core.contracts.task import UNLABELED, Task

IGNORED = -2
"""In a label: a pixel that counts for nothing, or a row that holds no box."""

_LARGEST_SIDE, _LARGEST_BATCH = 320, 16


class Encoder(nn.Module):
    """A classifier without its head. It returns its stage maps, shallow to deep."""

    shapes: tuple[tuple[int, int, int], ...]
    layers: tuple[str, ...]
    """The names of the layers that give them."""


class Adapter(nn.Module):
    """Makes one kind of model take a normalised batch and give one tensor. Its `forward` is what is exported."""

    model: nn.Module
    """It holds all the weights, under the keys that they are saved with."""
    classes: int
    heads: tuple[str, ...]
    """The names in `model` of the final layers."""
    encoder: str
    """The name in `model` of the part that has the stages, or empty for the whole."""
    stages: tuple[str, ...] | None = None
    """The layers that end those stages, if they are known."""
    neck: tuple[str, ...] = ()
    """The adapter's own names for the layers that give the maps of its neck or decoder."""
    output_name = "logits"
    own_loss: Callable[[Tensor, Tensor], Tensor] | None = None
    """The model's own label loss, from `scores` in training mode and the targets."""

    def scores(self, images: Tensor) -> Tensor:
        """As `forward`, but perhaps at a lower resolution; or in training mode, what `own_loss` reads."""
        raise NotImplementedError


class DenseTask(Task):
    """Its images are stretched to the stored size, so that nothing is cut away."""

    allows_mixing = scores_training = False
    alone = "labels-only"
    untaught = ("labels-only",)
    columns: ClassVar[Sequence[str]]
    """Of the table that `predict` prints, after `path`."""

    def stored_size(self, usual: tuple[int, int]) -> tuple[int, int]:
        """The default for images of this usual size."""
        scale = min(1, _LARGEST_SIDE / max(usual))
        return self.input_size((max(1, round(usual[0] * scale)), max(1, round(usual[1] * scale))))

    def input_size(self, wanted: tuple[int, int]) -> tuple[int, int]:
        """The nearest that its models take."""
        return wanted

    def batch_size(self, usual: int) -> int:
        """Each image holds many examples."""
        return min(_LARGEST_BATCH, usual // 2)

    def placed(
        self, labels: Sequence[Any], numbers: Mapping[str, int], classes: int, size: tuple[int, int]
    ) -> np.ndarray:
        """In the place of `encode`, for images that are stored at `size`."""
        raise NotImplementedError

    def strata(self, labels: np.ndarray) -> np.ndarray:
        return np.where(labels[:, 0, 0] == UNLABELED, UNLABELED, 0)

    def guess(self, teachers: Sequence[Outputs], weights: Sequence[float]) -> Tensor:
        """An image without a label stays without one, and teaches through the other sources."""
        return torch.tensor(UNLABELED)

    def adapter(self, module: nn.Module, images: Tensor, classes: int) -> Adapter | None:
        """For a model of this task, whatever its classes. None for any other, such as a classifier."""
        raise NotImplementedError

    def built_on(self, encoder: Encoder, images: Tensor, classes: int, width: int) -> Adapter:
        """The built-in model, whose own layers have `width` channels."""
        raise NotImplementedError

    def as_label(self, logits: Tensor, size: tuple[int, int], decision: Mapping[str, Any]) -> np.ndarray:
        """One image's answer, encoded as labels are."""
        raise NotImplementedError

    def pictured(self, pixels: np.ndarray, label: np.ndarray, colours: np.ndarray) -> np.ndarray:
        """(H, W, 3) pixels with a label drawn over them, in one of `colours` for each class."""
        raise NotImplementedError

    def rows(self, answer: Any, card: Mapping[str, Any], file: Path) -> list[dict[str, Any]]:
        """One image's rows of that table. An answer that fits in none is written to `file`, which lacks a suffix."""
        raise NotImplementedError
