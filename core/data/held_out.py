"""Decides what a score on a split measures, from whether the split has labels and whether it is held out."""

from stillroom.core.contracts.score_kind import ScoreKind
from stillroom.core.data.store import Data, Split


def shared_images(split: Split, other: Split) -> int | None:
    """Count the images of `split` that are in `other` too. It is None where the images have no ids to tell by."""
    if split.ids is None or other.ids is None:
        return None
    others = set(map(bytes, other.ids))
    return sum(bytes(image) in others for image in split.ids)


def _stands_in(train: Split, split: Split) -> bool:
    if split.ids is None or train.ids is None or not len(split):
        return False
    # The first image nearly always settles it, at a small part of the cost.
    return bool((train.ids == split.ids[0]).all(1).any()) and shared_images(split, train) == len(split)


def score_kind(split: Split, train: Split) -> ScoreKind:
    """A split without labels is scored against the teachers' answers."""
    if _stands_in(train, split):
        return ScoreKind.TRAINING_FIT if split.labeled else ScoreKind.TRAINING_AGREEMENT
    return ScoreKind.ACCURACY if split.labeled else ScoreKind.AGREEMENT


def validation_kind(data: Data, has_teachers: bool) -> ScoreKind:
    """The kind of a score on `data.for_scoring(has_teachers).validation`."""
    if not has_teachers and not data.validation.labeled:
        return ScoreKind.TRAINING_FIT
    return score_kind(data.validation, data.train)
