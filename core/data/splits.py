"""Chooses which images go to which split."""

import hashlib
import math

import numpy as np

_FEW = 10


def draws(ids: np.ndarray, seed: int) -> np.ndarray:
    """A random number from 0 to 1 for each image, which depends on no other."""
    hashes = b"".join(hashlib.sha256(b"%d %s" % (seed, each.tobytes())).digest()[:4] for each in ids)
    return np.frombuffer(hashes, "<u4") / 2**32


def hold_out_groups(labels: np.ndarray, ids: np.ndarray, groups: np.ndarray, share: float, seed: int) -> np.ndarray:
    """Like `hold_out_by_id`, but a group goes whole, as its image with the lowest id does.

    A group is parted if it has over a third of the images, or all those of a class: they could not be held out.
    """
    is_parted = np.bincount(groups)[groups] > len(groups) / 3
    for members in _by_class(labels):
        is_parted[members] |= len(np.unique(groups[members])) == 1
    by_id = np.unique(ids, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(by_id, kind="stable")
    _, first, places = np.unique(np.where(is_parted, -1 - by_id, groups)[order], return_index=True, return_inverse=True)
    held = np.empty(len(labels), bool)
    held[order] = hold_out_by_id(labels[order[first]], ids[order[first]], share, seed)[places]
    return held


def hold_out_by_id(labels: np.ndarray, ids: np.ndarray, share: float, seed: int) -> np.ndarray:
    """A mask of about `share` of the images. Each decides by its own id, so it keeps its split as others come and go.

    Only chance is corrected: every class keeps an image, a class of few gives one and at most its share rounded up,
    and some image is held out.
    """
    drawn = draws(ids, seed)
    held = drawn < share
    is_empty = not held.any()
    for members in _by_class(labels):
        held[members[drawn[members].argmin()]] |= is_empty or len(members) < _FEW
        if len(members) < _FEW:
            held[members[drawn[members].argsort()[math.ceil(share * len(members)) :]]] = False
        held[members[drawn[members].argmax()]] &= not held[members].all()
    return held


def hold_out(labels: np.ndarray, share: float, seed: int) -> np.ndarray:
    """For images with no ids: a mask of about `share` of each class. Each keeps an image, and gives one if it can."""
    generator, held = np.random.default_rng(seed), np.zeros(len(labels), bool)
    for members in _by_class(labels):
        count = min(max(1, round(share * len(members))), len(members) - 1)
        held[generator.permutation(members)[:count]] = True
    return held


def first_of_each_class(labels: np.ndarray, count: int) -> np.ndarray:
    """A mask of the first `count` images of each class, and of all that have no label."""
    kept = labels < 0
    for members in _by_class(labels):
        kept[members[:count]] = True
    return kept


def _by_class(labels: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(labels) else []
