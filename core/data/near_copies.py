"""Finds images that show the same thing: copies saved again, and neighbouring frames of a clip.

Two thumbnails a and b, each less its mean, are |a - b|² / (|a|² + |b|²) apart. That is 0 for copies and about 1 for
unrelated images. Limits are shares of the median over random pairs, so one camera's images are not all copies.
"""

from collections.abc import Iterator

import numpy as np
import scipy
from PIL import Image

THUMBNAIL_SIDE = 16
_ANY_PAIR, _NEIGHBOURS = 0.08, 0.3
_SMALL_SIDE, _SMALL_PAIR = 32, 0.01
"""Images under this size, such as digits, are often alike without being copies."""
_ALL_PAIRS_UP_TO, _LEAF, _TREES, _PAIRS = 3000, 384, 3, 2000


def thumbnail(pixels: np.ndarray) -> bytes:
    return Image.fromarray(pixels).convert("L").resize((THUMBNAIL_SIDE,) * 2, Image.Resampling.BOX).tobytes()


def copy_groups(thumbnails: np.ndarray, hashes: np.ndarray, size: tuple[int, int], in_sequence: bool) -> np.ndarray:
    """A number for each image, which its copies and near copies share.

    `hashes` are of the pixels. With `in_sequence`, an image may differ more from the next one than from any other.
    """
    count, generator = len(thumbnails), np.random.default_rng(0)
    _, first, places = np.unique(hashes, return_index=True, return_inverse=True)
    links = [np.stack([np.arange(count), first[places]])]
    pairs = first[generator.integers(len(first), size=(2, _PAIRS))]
    usual = float(np.median(_apart(_centred(thumbnails[pairs[0]]), _centred(thumbnails[pairs[1]]))))
    is_small = max(size) < _SMALL_SIDE
    for _ in range(1 if len(first) <= _ALL_PAIRS_UP_TO else _TREES):
        for members in [first] if len(first) <= _ALL_PAIRS_UP_TO else _leaves(thumbnails, first, generator):
            points = _centred(thumbnails[members])
            norms = np.square(points).sum(1) * (1 - usual * (_SMALL_PAIR if is_small else _ANY_PAIR)) / 2
            links.append(members[_spanning(np.argwhere(points @ points.T > norms[:, None] + norms).T, len(members))])
    for start in range(0, count - 1, _ALL_PAIRS_UP_TO) if in_sequence and not is_small else ():
        points = _centred(thumbnails[start : start + _ALL_PAIRS_UP_TO + 1])
        near = start + np.flatnonzero(_apart(points[:-1], points[1:]) < usual * _NEIGHBOURS)
        links.append(np.stack([near, near + 1]))
    return _components(np.concatenate(links, axis=1), count)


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


def _components(links: np.ndarray, count: int) -> np.ndarray:
    graph = scipy.sparse.coo_array((np.ones(links.shape[1], bool), tuple(links)), (count, count))
    return scipy.sparse.csgraph.connected_components(graph, False)[1]


def _spanning(links: np.ndarray, count: int) -> np.ndarray:
    """At most one link for each point, which join the same points."""
    _, first, places = np.unique(_components(links, count), return_index=True, return_inverse=True)
    return np.stack([np.arange(count), first[places]])
