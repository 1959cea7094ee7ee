"""Folds for cross-validation."""

from collections.abc import Iterator

import torch
from torch import Tensor

from stillroom.plugin import UNLABELED

_FOLDS = 5


def folds(strata: Tensor, seed: int) -> Iterator[Tensor]:
    """Masks that part the labelled images, with each class dealt out evenly. None is empty."""
    order = torch.randperm(len(strata), generator=torch.Generator().manual_seed(seed))
    order = order[strata[order] != UNLABELED]
    order = order[strata[order].argsort(stable=True)]
    for fold in range(min(_FOLDS, len(order))):
        yield torch.zeros(len(strata), dtype=torch.bool).index_fill_(0, order[fold::_FOLDS], True)
