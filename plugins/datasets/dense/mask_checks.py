"""Tells masks of classes from what only looks like them: smoothed masks, numbered objects, and photographs."""

from collections.abc import Collection, Iterable

import numpy as np
import scipy

from stillroom.core.data.decode import BadImageError

_SOLID_SHARE, _LEAST_BLENDS, _MOST = 0.3, 3, 0.9
_PLATEAUS = ((5, 40, 48), (7, 8, 12))
"""A window's side, the most that its levels differ, and how far they are from black and from white."""
_LEAST_OBJECTS = 3


def _is_inner(values: np.ndarray) -> np.ndarray:
    """Where a pixel equals its four neighbours."""
    padded = np.pad(values, 1, "edge")
    sides = padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]
    return np.logical_and.reduce([values == side for side in sides])


def is_flat(values: np.ndarray) -> bool:
    """Whether it is mostly areas of one value, as no photograph is."""
    return bool(_is_inner(values).mean() > _SOLID_SHARE)


def are_smoothed(masks: Iterable[np.ndarray]) -> bool:
    """Whether most values are blends, which lie along edges and fill no area. Small class numbers never count."""
    solid, seen = set[int](), set[int]()
    for values in masks:
        found, places, counts = np.unique(values, return_inverse=True, return_counts=True)
        inner = np.bincount(places.ravel(), _is_inner(values).ravel())
        seen.update(found.tolist())
        solid.update(found[inner >= _SOLID_SHARE * counts].tolist())
    blends = seen - solid
    # Thin lines fill no area either, but then a few classes stand beside one background.
    is_many = len(blends) >= (_LEAST_BLENDS if len(solid) > 1 else 3 * _LEAST_BLENDS) and len(blends) > len(solid)
    return is_many and any(127 < value != 255 for value in blends)


def black_and_white(levels: np.ndarray) -> np.ndarray:
    """The two classes of a mask that JPEG or resizing has smoothed. An area of grey is a third, and cannot be saved."""
    for side, spread, margin in _PLATEAUS:
        if (is_grey := (levels >= margin) & (levels <= 255 - margin)).any():
            is_even = scipy.ndimage.maximum_filter(levels, side) - scipy.ndimage.minimum_filter(levels, side) < spread
            if (is_grey & is_even).sum() >= side:
                raise BadImageError(
                    "JPEG or smooth resizing has blurred its classes into each other, and it has more than black and "
                    "white. Save it as PNG from its origin, and resize by the nearest pixel"
                )
    return np.where(levels > 127, 255, 0)


def number_objects(values: Collection[Collection[int]], sample: Iterable[np.ndarray]) -> bool:
    """Whether each mask counts from 1 or has values of its own, and each value is one blob. 0 is the background."""
    sets = [set(each) - {0} for each in values]
    distinct = set().union(*sets)
    counts_up = np.mean([each == set(range(1, len(each) + 1)) for each in sets]) >= _MOST
    if max(map(len, sets)) < _LEAST_OBJECTS or not (counts_up or len(distinct) >= _MOST * sum(map(len, sets))):
        return False
    if len(set(map(len, sets))) == 1 and len(distinct) < 3 * _LEAST_OBJECTS:
        return False  # The same few in every mask, as the parts of an organ are.
    blobs = [scipy.ndimage.label(mask == x, np.ones((3, 3)))[1] for mask in sample for x in np.unique(mask)[1:40]]
    return bool(blobs) and bool(np.mean(np.equal(blobs, 1)) >= 0.8)
