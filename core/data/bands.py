"""What a sample of the images holds beyond three bands of 8 bits, and one scale for pixels that are deeper."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from stillroom.core.data.decode import BadImageError, PixelRange, RawImage, deep_values, has_fourth_band, opened

_LEAST_SPAN = 0.4
"""Pixels that fill this much of their type's range keep that range."""
_STRAYS = 1e-4
"""The share of an image's pixels, at each end, that may be dead or hot."""
_NO_DATA = (-9999, -32768)
_LOOKED_AT = 24


@dataclass
class Bands:
    pixel_range: PixelRange | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def find_bands(sample: Iterable[RawImage], stated: PixelRange | None) -> Bands:
    ends, full, fourth, cut, seen = [], 0.0, 0, 0, 0
    for raw in sample:
        with suppress(BadImageError), opened(raw) as image:  # It is reported by name when it is decoded.
            cut += image.mode in ("RGB", "RGBA") and ";16" in repr(getattr(image, "tile", ""))
            if image.mode == "RGBA" or image.format == "TIFF":
                seen += 1
                fourth += seen <= _LOOKED_AT and has_fourth_band(image)
            if (deep := deep_values(image)) is not None:
                values = deep[0][(np.abs(deep[0]) < 1e30) & ~np.isin(deep[0], _NO_DATA)]
                ends += [np.quantile(values, (_STRAYS, 1 - _STRAYS), method="nearest")] if values.size else []
                full = max(full, deep[1])
    found = Bands(stated)
    if ends and not stated:
        low, high = float(np.min(ends)), float(np.max(ends))
        if low < high and (low < 0 or high > full or high - low < _LEAST_SPAN * full):
            found.pixel_range = low, high
    if found.pixel_range:
        low, high = found.pixel_range
        found.notes.append(
            f"Deep pixels are scaled from {low:g} (black) to {high:g} (white). data.pixel_range chooses."
        )
    if fourth:
        found.notes.append("Images have a band beyond red, green and blue that is no transparency. It is left out.")
    if cut:
        found.warnings.append(
            "Colour images with 16 bits a band are read by their upper 8. If they look dark on the page of "
            "stillroom check, save them scaled to their full range."
        )
    return found
