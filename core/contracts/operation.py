"""A transform of the distiller language, as plugins offer it."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Operation:
    apply: Callable[[Tensor], Tensor]
    """Takes and gives (N, C), (N, C, L) or (N, C, H, W). It may cut each image's row into several in a row."""
    ranks: tuple[int, ...] = (2, 3, 4)
    """The ranks that it changes. For any other it is skipped."""
    is_random: bool = False
    """It draws from torch's generator, and both networks must get the same draw."""
