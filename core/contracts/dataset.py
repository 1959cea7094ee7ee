"""Images as a reader offers them, before they are decoded."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stillroom.core.contracts.data_settings import DataSettings

RawImage = str | Path | bytes | np.ndarray
"""A file's path, a file's content, or uint8 pixels of shape (H, W) or (H, W, C)."""


@dataclass(frozen=True)
class Part:
    labels: Sequence[str | None]
    """Each image's class name, or None."""
    images: Callable[[], Iterable[RawImage]]
    """Gives the images in the same order. It may be called more than once, and should stream."""


@dataclass(frozen=True)
class Collection:
    splits: dict[str, Part]
    """`train`, and perhaps `validation` and `test`."""
    classes: Sequence[str] | None = None
    """The source's own class order, if it has one."""
    files: Sequence[str | Path] = ()
    """Every file that is read. A change to one reruns the pipeline."""


DatasetReader = Callable[[DataSettings], Collection]
