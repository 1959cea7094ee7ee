"""Decodes a source's images, and makes the splits that it lacks."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stillroom.core.contracts.data_settings import DataSettings
from stillroom.core.contracts.task import UNLABELED
from stillroom.core.data.labels import class_numbers, names_in
from stillroom.core.data.near_copies import copy_groups
from stillroom.core.data.sources import Sources
from stillroom.core.data.splits import draws, first_of_each_class, hold_out_groups
from stillroom.core.data.spool import Spool
from stillroom.core.errors import StillroomError

_FEW_LABELS = 10
"""With fewer than this in a typical class, a held-out label costs more than its score is worth."""


@dataclass(frozen=True)
class Rows:
    """Images in the spool, with their encoded labels and the classes by which splits are balanced."""

    rows: np.ndarray
    labels: np.ndarray
    strata: np.ndarray
    origins: np.ndarray
    """(N, 2): the place of its part among the sources' parts, and its own within that."""

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, chosen: np.ndarray) -> "Rows":
        return Rows(self.rows[chosen], self.labels[chosen], self.strata[chosen], self.origins[chosen])

    def __add__(self, other: "Rows") -> "Rows":
        return Rows(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    @property
    def is_labeled(self) -> np.ndarray:
        return self.strata != UNLABELED

    def hidden(self, like: "Rows") -> "Rows":
        """Without labels. Rows of boxes are as long as their split needs, so `like` gives the shape."""
        labels = np.full((len(self), *like.labels.shape[1:]), UNLABELED, like.labels.dtype)
        return replace(self, labels=labels, strata=np.full(len(self), UNLABELED))


class Partition:
    def __init__(self, sources: Sources, settings: DataSettings, classes: list[str], spool: Spool, seed: int) -> None:
        self._sources, self._settings, self._classes, self._spool, self._seed = sources, settings, classes, spool, seed
        self._hides = settings.labeled_per_class is not None or settings.labeled_images is not None
        self.splits: dict[str, Rows] = {}
        self.notes: list[str] = []
        self.reused: list[str] = []
        """The splits that are the training images again, for want of others."""
        self.groups = np.zeros(0, int)
        """For each row of the spool, a number that its near copies share."""

    def make(self, with_test: bool) -> "Partition":
        settings, spool, parts = self._settings, self._spool, self._sources.main.splits
        present = [name for name in ("train", "validation", "test") if name in parts and len(parts[name].labels)]
        self.splits = {name: self._decoded(list(parts).index(name), name) for name in present}
        train = self.splits.pop("train")
        more = self._decoded(len(parts), "unlabelled") if self._sources.unlabeled else train[np.arange(0)]
        # Which images are neighbours depends on their class folders.
        self.groups = copy_groups(spool.thumbnails, spool.hashes, spool.size, in_sequence=not self._hides)
        if not with_test:
            self.splits["test"] = train[np.arange(0)]
        pool = train[train.is_labeled] if train.is_labeled.any() else train
        # A copy adds nothing, unless `per_class` leaves its original out.
        kept = pool[first_of_each_class(pool.strata, settings.per_class)] if settings.per_class else pool
        more = more[~np.isin(spool.hashes[more.rows], spool.hashes[kept.rows])].hidden(train)
        pool, extra = self._hold_out(pool, train[~np.isin(train.rows, pool.rows)] + more, with_test)
        if settings.per_class:
            pool = pool[first_of_each_class(pool.strata, settings.per_class)]
            extra = extra[~np.isin(spool.hashes[extra.rows], spool.hashes[pool.rows])]
        # A copy of a held-out image would leak it into training.
        held = np.concatenate([split.rows for split in self.splits.values()])
        is_leak = np.isin(spool.hashes[extra.rows], spool.hashes[held])
        if {"validation", "test"} - {*parts}:
            apart = np.setdiff1d(self.groups[held], self.groups[pool.rows])
            is_leak |= np.isin(self.groups[extra.rows], apart) & (self._group_sizes()[extra.rows] <= len(train) / 3)
        if is_leak.any():
            self.notes.append(f"Left out {is_leak.sum():,} unlabelled image(s) that are copies of held-out ones.")
        train = self._with_few_labels(pool, extra[~is_leak]) if self._hides else pool + extra[~is_leak]
        for name in self.reused:
            self.splits[name] = train.hidden(train)
        # Shuffled, so that the first images are a fair sample.
        validation = self.splits["validation"][np.random.default_rng(0).permutation(len(self.splits["validation"]))]
        self.splits = {"train": train, "validation": validation, "test": self.splits["test"]}
        return self

    def _group_sizes(self) -> np.ndarray:
        return np.bincount(self.groups)[self.groups]

    def _encoded(self, given: Any) -> np.ndarray:
        task = self._sources.task
        numbers = class_numbers(names_in(given, task), self._classes)
        return task.placed(given, numbers, len(self._classes), self._spool.size)

    def _decoded(self, place: int, name: str) -> Rows:
        settings, part = self._settings, self._sources.parts[place]
        is_hidden = name == "unlabelled" or (name == "validation" and self._hides)
        labels = self._encoded([None] * len(part.labels) if is_hidden else part.labels)
        strata = self._sources.task.strata(labels)
        # Where any image has a label, only labelled ones can score a model.
        wanted = (strata != UNLABELED) | (name not in ("validation", "test")) | (strata == UNLABELED).all()
        is_whole = {"validation", "test"} <= set(self._sources.main.splits)
        if name == "train" and settings.per_class and is_whole and not settings.skip_bad:
            wanted = first_of_each_class(strata, settings.per_class)
        rows = self._spool.add(part, wanted, name)
        origins = np.column_stack([np.full(len(rows), place), np.arange(len(rows))])
        return Rows(rows, labels, strata, origins)[rows >= 0]

    def _hold_out(self, pool: Rows, extra: Rows, with_test: bool) -> tuple[Rows, Rows]:
        """Makes the missing splits, and returns what is left of the labelled images and of the others."""
        settings, spool = self._settings, self._spool
        sizes = np.unique(pool.strata, return_counts=True)[1]
        is_scarce = (
            pool.is_labeled.any() and np.median(sizes) < _FEW_LABELS and len(extra) >= max(len(pool), _FEW_LABELS)
        )
        spares_labels = is_scarce and not self._hides and not settings.per_class
        for offset, (name, share) in enumerate({"test": settings.test, "validation": settings.validation}.items()):
            if name in self.splits:
                if not len(self.splits[name]) and (with_test or name != "test"):
                    raise StillroomError(f"data.source: no image of the {name} split can be read.")
                continue
            source = extra if spares_labels else pool
            strata = np.zeros(len(source), int) if self._hides else source.strata
            ids, groups = spool.ids[source.rows], self.groups[source.rows]
            held = hold_out_groups(strata, ids, groups, share, settings.split_seed + offset)
            self.splits[name] = source[held]
            pool, extra = (pool, extra[~held]) if spares_labels else (pool[~held], extra)
            if not held.any():
                self.reused.append(name)
            elif spares_labels:
                self.notes.append(f"Labels are few, so the {name} split is held out from the unlabelled images.")
        if len(pool) + len(extra) < 2:
            raise StillroomError("data.source: there are too few images to train on.")
        return pool, extra

    def _with_few_labels(self, pool: Rows, extra: Rows) -> Rows:
        """The training split with only the drawn labels. Nothing of the others is left, not even in the order."""
        settings, task, parts = self._settings, self._sources.task, self._sources.parts
        validation = self.splits["validation"]
        validation = validation[np.argsort(draws(self._spool.ids[validation.rows], -1), kind="stable")]
        rows = pool + extra
        rows = rows[np.argsort(draws(self._spool.ids[rows.rows], -2 - self._seed), kind="stable")]
        is_kept, counts = np.zeros(len(rows), bool), np.zeros(len(self._classes), int)
        if settings.labeled_per_class is None:
            is_kept[np.flatnonzero(rows.is_labeled)[: settings.labeled_images]] = True
        for index in np.flatnonzero(rows.is_labeled) if settings.labeled_per_class else ():
            shown = task.counts(rows.labels[index : index + 1], len(counts)) > 0
            is_kept[index] = (counts[shown] < settings.labeled_per_class).any()
            counts += shown * is_kept[index]
        kept = rows[is_kept]
        labels = self._encoded([parts[place].labels[index] for place, index in kept.origins.tolist()])
        kept = replace(kept, labels=labels)
        self.splits["validation"] = validation.hidden(kept)
        key = "labeled_images" if settings.labeled_per_class is None else "labeled_per_class"
        self.notes.append(f"data.{key} keeps {len(kept):,} training label(s), and hides the rest and validation's.")
        return kept + rows[~is_kept].hidden(kept)
