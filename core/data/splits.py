"""Chooses which images go to which split."""

import numpy as np


def hold_out(labels: np.ndarray, share: float, seed: int) -> np.ndarray:
    """A mask of about `share` of each class. Every class keeps an image, and gives one if it can."""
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
