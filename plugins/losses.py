"""Tensor operations that several sources and aggregators share."""

import torch
from torch import Tensor
from torch.nn import functional as F

from stillroom.core.compute.pooling import pooled
from stillroom.core.contracts.outputs import Shapes


def kl_divergence(student: Tensor, teacher: Tensor) -> Tensor:
    """KL(teacher || student) of each row, from logits: (..., C) to (...)."""
    log_p, log_q = teacher.log_softmax(-1), student.log_softmax(-1)
    p = log_p.exp()
    return (p * torch.where(p == 0, 0, log_p - log_q)).sum(-1)


def soft_loss(student: Tensor, teacher: Tensor, temperature: float) -> Tensor:
    """T^2 * KL between the softened logits, summed over classes and averaged over the batch."""
    return kl_divergence(student / temperature, teacher / temperature).mean() * temperature**2


def unit(x: Tensor, dim: int = -1) -> Tensor:
    """L2-normalised. The floor keeps the gradient moderate for a vector of zeros."""
    return F.normalize(x, dim=dim, eps=1e-6)


def correlation(first: Tensor, second: Tensor, dim: int) -> Tensor:
    """Pearson's coefficient along `dim`."""
    return (unit(first - first.mean(dim, True), dim) * unit(second - second.mean(dim, True), dim)).sum(dim)


def unit_scale(x: Tensor) -> Tensor:
    """Divided by its root mean square, so that one loss weight suits teachers of any scale."""
    return x / (x.norm() / x.numel() ** 0.5).clamp_min(1e-6)


def common_size(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Two maps pooled to the smaller height and the smaller width."""
    size = tuple(map(min, first.shape[2:], second.shape[2:]))
    return pooled(first, size), pooled(second, size)


def paired_stages(student: Shapes, teacher: Shapes) -> range:
    """Negative indices that pair the two networks' stages, counting back from the deepest."""
    return range(-min(len(student.maps), len(teacher.maps)), 0)
