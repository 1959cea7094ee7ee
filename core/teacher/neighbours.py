"""Nearest neighbours among embeddings, in memory that grows with the images and not with their pairs."""

import torch
from torch import Tensor

_SIMILARITIES_AT_ONCE = 2**22


def nearest_neighbours(points: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """For (N, D) unit vectors, the cosines and indices of each one's `count` nearest others, the nearest first."""
    count, rows = min(count, len(points) - 1), max(64, _SIMILARITIES_AT_ONCE // len(points))
    cosines, indices = torch.empty(len(points), count), torch.empty(len(points), count, dtype=torch.long)
    for start in range(0, len(points), rows):
        similarities = points[start : start + rows] @ points.T
        similarities.diagonal(start).fill_(-torch.inf)
        cosines[start : start + rows], indices[start : start + rows] = similarities.topk(count)
    return cosines, indices
