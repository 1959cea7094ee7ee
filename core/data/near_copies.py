"""Finds images that show the same thing: copies saved again, and neighbouring frames of a clip.

Thumbnails propose the pairs. Two thumbnails a and b, each less its mean, are |a - b|² / (|a|² + |b|²) apart, which is
0 for copies and about 1 for unrelated images. Limits are shares of the median over random pairs, so one camera's
images are not all copies. Different things of one outline, such as motorbikes on white, have close thumbnails too, so
a pair counts only if its colours and its fine detail agree as well.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy
from PIL import Image

THUMBNAIL_SIDE = 16
_ANY_PAIR, _NEIGHBOURS = 0.08, 0.3
_SMALL_SIDE, _SMALL_PAIR = 32, 0.01
"""Images under this size, such as digits, are often alike without being copies, and have no detail to tell by."""
_ALL_PAIRS_UP_TO, _LEAF, _TREES, _PAIRS, _NEAREST = 3000, 384, 3, 2000, 3
_DETAIL_SIDE, _MOST_SHIFT, _COLOUR_SIDE, _PAIRS_AT_ONCE = 48, 6, 8, 512
_SAME_COLOURS = 0.15
_SAME_SCENE, _SAME_PICTURE = 0.6, 0.8
"""Correlations of detail. A photograph that was saved again has over 0.95, and one shifted a little about 0.85."""

ReadPixels = Callable[[np.ndarray], Iterator[np.ndarray]]
"""Given rows, it yields their (n, H, W, 3) pixels a few at a time."""


@dataclass(frozen=True)
class NearCopies:
    groups: np.ndarray
    """A number for each image, which it shares with its copies and with the other views of its scene."""
    pairs: np.ndarray
    """(2, n): images that are the same picture for all practical purposes, although their pixels differ."""


def thumbnail(pixels: np.ndarray) -> bytes:
    return Image.fromarray(pixels).convert("L").resize((THUMBNAIL_SIDE,) * 2, Image.Resampling.BOX).tobytes()


def find_near_copies(
    thumbnails: np.ndarray, hashes: np.ndarray, read: ReadPixels, size: tuple[int, int], in_sequence: bool
) -> NearCopies:
    """`hashes` are of the pixels. With `in_sequence`, an image may differ more from the next than from any other."""
    _, distinct, places = np.unique(hashes, return_index=True, return_inverse=True)
    exact = np.stack([np.arange(len(hashes)), distinct[places]])
    is_small = max(size) < _SMALL_SIDE
    proposed = _close_thumbnails(thumbnails, distinct, is_small, in_sequence)
    likeness = np.full(proposed.shape[1], _SAME_SCENE) if is_small else _likeness(proposed, read)
    links = np.concatenate([exact, proposed[:, likeness >= _SAME_SCENE]], axis=1)
    graph = scipy.sparse.coo_array((np.ones(links.shape[1], bool), tuple(links)), (len(hashes), len(hashes)))
    groups = scipy.sparse.csgraph.connected_components(graph, False)[1]
    return NearCopies(groups, proposed[:, likeness >= _SAME_PICTURE])


def _close_thumbnails(thumbnails: np.ndarray, distinct: np.ndarray, is_small: bool, in_sequence: bool) -> np.ndarray:
    """(2, n) pairs of rows: each image with its nearest few, where they are near enough."""
    generator, links = np.random.default_rng(0), []
    random = distinct[generator.integers(len(distinct), size=(2, _PAIRS))]
    usual = float(np.median(_apart(_centred(thumbnails[random[0]]), _centred(thumbnails[random[1]]))))
    parts = [distinct]
    if len(distinct) > _ALL_PAIRS_UP_TO:
        parts = [leaf for _ in range(_TREES) for leaf in _leaves(thumbnails, distinct, generator)]
    for members in parts:
        points = _centred(thumbnails[members])
        norms = np.square(points).sum(1)
        apart = 1 - 2 * (points @ points.T) / (norms[:, None] + norms + 1e-6)
        np.fill_diagonal(apart, np.inf)
        nearest = apart.argpartition(min(_NEAREST, len(members)) - 1)[:, :_NEAREST]
        limit = usual * (_SMALL_PAIR if is_small else _ANY_PAIR)
        rows, ranks = np.nonzero(np.take_along_axis(apart, nearest, 1) < limit)
        links.append(members[np.stack([rows, nearest[rows, ranks]])])
    if in_sequence and not is_small:
        for start in range(0, len(thumbnails) - 1, _ALL_PAIRS_UP_TO):
            points = _centred(thumbnails[start : start + _ALL_PAIRS_UP_TO + 1])
            near = start + np.flatnonzero(_apart(points[:-1], points[1:]) < usual * _NEIGHBOURS)
            links.append(np.stack([near, near + 1]))
    return np.unique(np.sort(np.concatenate(links, axis=1), axis=0), axis=1)


def _centred(thumbnails: np.ndarray) -> np.ndarray:
    return thumbnails - thumbnails.mean(1, np.float32, keepdims=True)


def _apart(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Row by row. An image of one colour is near no other."""
    return 1 - 2 * (first * second).sum(1) / (np.square(first).sum(1) + np.square(second).sum(1) + 1e-6)


def _leaves(thumbnails: np.ndarray, members: np.ndarray, generator: np.random.Generator) -> Iterator[np.ndarray]:
    """A random projection tree (Dasgupta and Freund 2008), in whose leaves near points mostly stay together."""
    if len(members) <= _LEAF:
        yield members
        return
    ends = _centred(thumbnails[generator.choice(members, 2, replace=False)])
    chunks = np.array_split(members, len(members) // 8192 + 1)
    order = np.argsort(np.concatenate([thumbnails[chunk] @ (ends[0] - ends[1]) for chunk in chunks]), kind="stable")
    for half in np.array_split(members[order], 2):
        yield from _leaves(thumbnails, half, generator)


def _likeness(pairs: np.ndarray, read: ReadPixels) -> np.ndarray:
    """For each pair, the correlation of their detail at the best small shift, or 0 if their colours differ."""
    found, shifts = [np.zeros(0)], np.arange(-_MOST_SHIFT, _MOST_SHIFT + 1)
    for start in range(0, pairs.shape[1], _PAIRS_AT_ONCE):
        rows, places = np.unique(pairs[:, start : start + _PAIRS_AT_ONCE], return_inverse=True)
        first, second = places.reshape(2, -1)
        small = np.stack([_reduced(pixels) for batch in read(rows) for pixels in batch]).astype(np.float32)
        spectra = scipy.fft.rfft2(_detail(small[..., 0]))
        correlations = scipy.fft.irfft2(spectra[first] * spectra[second].conj())[:, shifts][:, :, shifts]
        has_same_colours = _colours_apart(small[first, ..., 1:], small[second, ..., 1:]) < _SAME_COLOURS
        found.append(np.where(has_same_colours, correlations.max((1, 2)), 0))
    return np.concatenate(found)


def _reduced(pixels: np.ndarray) -> np.ndarray:
    return np.asarray(Image.fromarray(pixels).resize((_DETAIL_SIDE,) * 2, Image.Resampling.BOX).convert("YCbCr"))


def _detail(grey: np.ndarray) -> np.ndarray:
    """Edges at unit length. Their contrast is evened out, so that a strong outline does not decide alone."""

    def blurred(images: np.ndarray, sigma: float) -> np.ndarray:
        return scipy.ndimage.gaussian_filter(images, sigma, axes=(1, 2))

    edges = blurred(grey, 0.7) - blurred(grey, 2)
    edges /= np.sqrt(blurred(np.square(edges), 3)) + 2
    return edges / (np.linalg.norm(edges, axis=(1, 2), keepdims=True) + 1e-6)


def _colours_apart(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """As thumbnails are apart, but by their chroma. Noise of two levels makes no difference between grey images."""
    cell = _DETAIL_SIDE // _COLOUR_SIDE
    shape = (-1, _COLOUR_SIDE, cell, _COLOUR_SIDE, cell, 2)
    first, second = (chroma.reshape(shape).mean((2, 4)) - 128 for chroma in (first, second))
    return np.square(first - second).mean((1, 2, 3)) / ((np.square(first) + np.square(second)).mean((1, 2, 3)) + 4)
