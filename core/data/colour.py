"""Changes of colour on a batch in 0..1. Each takes a strength from -1 to 1 for each image, shaped (N, 1, 1, 1)."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F


def luminance(rgb: Tensor) -> Tensor:
    """(N, 3, H, W) to (N, 1, H, W), with the weights of ITU-R BT.601."""
    return 0.299 * rgb[:, :1] + 0.587 * rgb[:, 1:2] + 0.114 * rgb[:, 2:]


def _grey(x: Tensor) -> Tensor:
    return luminance(x) if x.shape[1] == 3 else x


def _away_from(plain: Tensor, x: Tensor, strength: Tensor) -> Tensor:
    return (x + strength * (x - plain)).clamp(0, 1)


def brightness(x: Tensor, strength: Tensor) -> Tensor:
    return (x * (1 + strength)).clamp(0, 1)


def contrast(x: Tensor, strength: Tensor) -> Tensor:
    return _away_from(_grey(x).mean((1, 2, 3), keepdim=True), x, strength)


def saturation(x: Tensor, strength: Tensor) -> Tensor:
    return _away_from(_grey(x), x, strength)


def sharpness(x: Tensor, strength: Tensor) -> Tensor:
    return _away_from(F.avg_pool2d(x, 3, 1, 1, count_include_pad=False), x, 0.7 * strength)


def posterize(x: Tensor, strength: Tensor) -> Tensor:
    """Down to 2 bits."""
    step = 2 ** (6 * strength.abs()).round()
    return ((255 * x).round() / step).floor() * step / 255


def solarize(x: Tensor, strength: Tensor) -> Tensor:
    return torch.where(x > 1 - strength.abs(), 1 - x, x)


def autocontrast(x: Tensor, strength: Tensor | None = None) -> Tensor:
    low, high = x.amin((2, 3), keepdim=True), x.amax((2, 3), keepdim=True)
    return torch.where(high > low, (x - low) / (high - low), x)


def equalize(x: Tensor, strength: Tensor) -> Tensor:
    """Each value becomes the share of its channel's pixels that are no brighter."""
    levels = (255 * x).round().clamp(0, 255).long().flatten(2)
    counts = x.new_zeros(*x.shape[:2], 256).scatter_add_(2, levels, x.new_ones(levels.shape))
    return (counts.cumsum(2) / levels.shape[2]).gather(2, levels).view(x.shape)


CHANGES: tuple[Callable[[Tensor, Tensor], Tensor], ...] = (
    brightness,
    contrast,
    saturation,
    sharpness,
    posterize,
    solarize,
    autocontrast,
    equalize,
)
