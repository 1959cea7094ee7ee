"""A measure of how near a student's embeddings are to its teacher's."""

from torch import Tensor
from torch.nn import functional as F


def linear_cka(first: Tensor, second: Tensor) -> float:
    """Centred kernel alignment of two (N, D) embeddings: 1 if they agree up to rotation and scale."""
    first, second = (F.normalize((x - x.mean(0)).double(), dim=(0, 1)) for x in (first, second))  # type: ignore[arg-type]
    own, other = first @ first.T, second @ second.T
    return ((own * other).sum() / (own.norm() * other.norm()).clamp_min(1e-12)).item()
