"""Centres embeddings and evens out their variance, so that a few strong directions do not decide every distance."""

import torch
from torch import Tensor

_SHRINKAGE = 2.5
"""Added to every variance, in units of the mean variance. Weak directions are mostly noise, and stay weak."""


class Whitening:
    def __init__(self, points: Tensor) -> None:
        self.mean = points.mean(0)
        centred = points - self.mean
        scatter = centred.T @ centred
        identity = torch.eye(len(scatter))
        factor = torch.linalg.cholesky(scatter / scatter.diagonal().mean().clamp(min=1e-12) + _SHRINKAGE * identity)
        matrix = torch.linalg.solve_triangular(factor, identity, upper=False)
        features = centred @ matrix.T
        length = features.square().sum(1).mean().sqrt().clamp(min=1e-4)
        self.matrix = matrix / length
        self.features = features / length
        """(N, D): the points, whitened, with a mean squared length of 1."""

    def fold(self, weight: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        """A linear layer on `features` as one on the original points."""
        weight = weight @ self.matrix
        return weight, bias - weight @ self.mean
