"""What networks give to knowledge sources."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor


@dataclass(frozen=True)
class Outputs:
    """What one network gave for one batch. Parts that no source asked for are empty tensors."""

    logits: Tensor
    """(N, classes)"""
    embedding: Tensor
    """(N, D): the classifier's input."""
    maps: tuple[Tensor, ...] = ()
    """(N, C, H, W) for each stage, shallow to deep. Tokens are laid out on their grid."""

    def apply(self, change: Callable[[Tensor], Tensor]) -> "Outputs":
        return Outputs(change(self.logits), change(self.embedding), tuple(map(change, self.maps)))

    def rows(self, chosen: np.ndarray) -> "Outputs":
        """The outputs of some of the images."""
        return self.apply(lambda x: x[chosen] if x.numel() else x)


@dataclass(frozen=True)
class Shapes:
    """The sizes of a network's outputs, without the batch."""

    classes: int
    embedding: int
    maps: tuple[tuple[int, int, int], ...]
