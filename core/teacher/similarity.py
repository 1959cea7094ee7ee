"""Measures of how near a student is to its teacher."""

import torch
from torch import Tensor
from torch.nn import functional as F


def linear_cka(first: Tensor, second: Tensor) -> float:
    """Centred kernel alignment of two (N, D) embeddings: 1 if they agree up to rotation and scale."""
    first, second = (F.normalize((x - x.mean(0)).double(), dim=(0, 1)) for x in (first, second))  # type: ignore[arg-type]
    own, other = first @ first.T, second @ second.T
    return ((own * other).sum() / (own.norm() * other.norm()).clamp_min(1e-12)).item()


def sharpness_gap(student: Tensor, teacher: Tensor) -> float:
    """The distance between the mean log-sum-exp of two networks' mean-centred logits."""
    first, second = ((x - x.mean(1, keepdim=True)).logsumexp(1).mean() for x in (student, teacher))
    return (first - second).abs().item()


def relative_sharpness_gap(student: Tensor, teacher: Tensor) -> float:
    """That distance as a share of the sharper one's lead over uniform logits, so from 0 to 1."""
    lead = max(sharpness_gap(x, torch.zeros_like(x)) for x in (student, teacher))
    return sharpness_gap(student, teacher) / max(lead, 1e-12)
