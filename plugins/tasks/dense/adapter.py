"""What makes a segmenter or a detector of any library fit the loop."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

IGNORED = -2
"""In a label: a pixel that counts for nothing, or a row that holds no box."""
Groups = list[list[int]]
"""For each of the data's classes, the model's own that stand for it."""


def summed(probabilities: Tensor, groups: Groups | None) -> Tensor:
    """Over their last dimension."""
    if groups is None:
        return probabilities
    return torch.stack([probabilities[..., group].sum(-1) for group in groups], -1).clamp(max=1)


def objects_in(labels: Tensor) -> list[Tensor]:
    """Each image's boxes but its crowds."""
    return [rows[(rows[:, 0] >= 0) & (rows[:, 5] == 0)] for rows in labels]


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
    output_name, wraps_model = "logits", True
    groups: Groups | None = None
    """Of a finished model that has other classes than the data."""
    own_loss: Callable[[Tensor, Tensor], Tensor] | None = None
    """The model's own label loss, from `scores` in training mode and the targets."""

    def extra_repr(self) -> str:
        """A teacher's cache is named after its `repr` and weights."""
        return f"groups={self.groups}" if self.groups else ""

    def scores(self, images: Tensor) -> Tensor:
        """As `forward`, but perhaps at a lower resolution; or in training mode, what `own_loss` reads."""
        raise NotImplementedError
