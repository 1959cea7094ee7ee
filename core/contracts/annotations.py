"""Masks and boxes as the readers give them to their tasks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Mask:
    values: Callable[[], np.ndarray]
    """Reads (H, W) whole numbers."""
    classes: Mapping[int, str]
    """The class of each value in it that is not ignored."""


@dataclass(frozen=True)
class Box:
    name: str
    corners: tuple[float, float, float, float]
    """Left, top, right and bottom, as shares of the image's sides."""
    is_crowd: bool = False
    """It holds many objects that are not told apart. Boxes found in it are neither right nor wrong."""


@dataclass(frozen=True)
class Boxes:
    boxes: tuple[Box, ...]
