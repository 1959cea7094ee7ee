"""The test images as an export sees them: read from their own files, in the way that `model.json` describes."""

import contextlib
import tempfile
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from stillroom.core.contracts.dataset import RawImage
from stillroom.core.data.decode import BadImageError, decode_with_id, model_pixels, resized
from stillroom.core.data.store import Split
from stillroom.core.errors import StillroomError

Originals = Callable[[str], Iterable[tuple[int, RawImage]]]


def as_exported(split: Split, card: Mapping[str, Any], originals: Originals | None) -> Split:
    """Where a file is gone, or has changed since it was stored, its stored copy stands in."""
    with tempfile.TemporaryFile() as file:
        pixels = np.memmap(file, np.uint8, "w+", shape=(len(split), *card["size"], 3))
    unread, stored = set(range(len(split))), (split.images.shape[1], split.images.shape[2])
    if originals and split.ids is not None:
        with contextlib.suppress(StillroomError, BadImageError, OSError):
            for row, raw in originals(split.name):
                if decode_with_id(raw, stored, card["stretch"], card["pixel_range"])[1] == split.ids[row].tobytes():
                    pixels[row] = model_pixels(raw, card)
                    unread.remove(row)
    for row in unread:
        pixels[row] = resized(split.images[np.array([row])][0], tuple(card["size"]))
    return replace(split, images=pixels)
