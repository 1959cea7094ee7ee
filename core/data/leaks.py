"""Keeps copies of held-out images out of training."""

from collections.abc import Iterator

import numpy as np

from stillroom.core.data.near_copies import NearCopies
from stillroom.core.data.spool import Spool


class Leaks:
    """`train` and `held` are rows of the spool."""

    def __init__(self, spool: Spool, near: NearCopies) -> None:
        self._names, self._hashes, self._near = spool.names, spool.hashes, near

    def is_copy(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        return np.isin(self._hashes[rows], self._hashes[others])

    def is_near_copy(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        pairs = self._hashes[np.concatenate([self._near.pairs, self._near.pairs[::-1]], axis=1)]
        return np.isin(self._hashes[rows], pairs[0, np.isin(pairs[1], self._hashes[others])])

    def among(self, train: np.ndarray, strata: np.ndarray, held: np.ndarray) -> np.ndarray:
        """A mask of the training images that must leave.

        Where over half of a class are near copies, as from a fixed camera, they are what there is to learn from.
        """
        is_near = self.is_near_copy(train, held)
        _, classes, sizes = np.unique(strata, return_inverse=True, return_counts=True)
        can_be_spared = np.bincount(classes, is_near, len(sizes)) <= sizes / 2
        return self.is_copy(train, held) | (is_near & can_be_spared[classes])

    def warnings(self, name: str, held: np.ndarray, kept: np.ndarray, left: np.ndarray) -> Iterator[str]:
        """About the split `name`, given the training images that were `kept` and those that `left`."""
        is_copy = self.is_copy(held, left)
        if count := is_copy.sum():
            yield (
                f"{count} of the {name} images {'is' if count == 1 else 'are'} also in the training split "
                "(duplicates). Those copies are left out of training."
            )
        is_flattered = np.isin(self._near.groups[held], self._near.groups[kept])
        if len(rows := held[self.is_near_copy(held, left) & ~is_copy & ~is_flattered]):
            yield f"{self._have_near_copies(rows, name)}. Those copies are left out of training."
        if len(rows := held[is_flattered]):
            yield f"{self._have_near_copies(rows, name)}. Frames of one clip are so alike that they flatter accuracy."

    def _have_near_copies(self, rows: np.ndarray, name: str) -> str:
        have = "has a near copy" if len(rows) == 1 else "have near copies"
        return f"{len(rows)} of the {name} images {have} in the training split: {self._names[rows[0]]} is one"
