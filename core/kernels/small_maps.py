"""Convolutions of very small maps as matrix products, which a CPU differentiates faster.

The last stages of an ImageNet network have such maps when the images are small.
"""

from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

_MOST_PIXELS, _MOST_DENSE_PIXELS = 49, 9


def is_plain(layer: nn.Conv2d) -> bool:
    return (
        type(layer) is nn.Conv2d
        and (layer.dilation, layer.padding_mode) == ((1, 1), "zeros")
        and layer.padding == tuple(side // 2 for side in layer.kernel_size)
        and all(side % 2 for side in layer.kernel_size)
    )


def _sides(layer: nn.Conv2d, x: Tensor) -> tuple[int, int]:
    return -(-x.shape[2] // layer.stride[0]), -(-x.shape[3] // layer.stride[1])


def _is_small(layer: nn.Conv2d, x: Tensor) -> bool:
    return x.shape[2:].numel() <= _MOST_PIXELS and is_plain(layer)


def suits_depthwise(layer: nn.Conv2d, x: Tensor) -> bool:
    is_depthwise = 1 < layer.groups == layer.in_channels == layer.out_channels and layer.kernel_size[1] > 3
    is_quicker_in_strips = layer.stride == (1, 1) and min(x.shape[2:]) >= max(layer.kernel_size)
    return is_depthwise and not is_quicker_in_strips and _is_small(layer, x)


def suits_dense(layer: nn.Conv2d, x: Tensor) -> bool:
    rows, columns = _sides(layer, x)
    most = _MOST_PIXELS if layer.kernel_size == layer.stride == (1, 1) else _MOST_DENSE_PIXELS
    return layer.groups == 1 and rows * columns <= most and is_plain(layer)


class _Transposed(torch.autograd.Function):
    """Its gradient is laid out in order as well. A view would slow every layer before it."""

    @staticmethod
    def forward(context: Any, x: Tensor) -> Tensor:
        return x.T.contiguous()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        return gradient.T.contiguous()


@cache
def _taps(size: tuple[int, ...], kernel: tuple[int, ...], stride: tuple[int, ...]) -> Tensor:
    """For each weight of a filter, which input pixel it joins to which output pixel."""
    pixels, weights = (torch.eye(rows * columns).view(-1, 1, rows, columns) for rows, columns in (size, kernel))
    with torch.autocast("cpu", enabled=False):
        joined = F.conv2d(pixels, weights, None, stride, [side // 2 for side in kernel])
    return joined.transpose(0, 1).flatten(1)


def depthwise_product(layer: nn.Conv2d, x: Tensor) -> Tensor:
    """Each channel's filter becomes a matrix from all input pixels to all output pixels."""
    count, channels = x.shape[:2]
    matrices = layer.weight.flatten(1) @ _taps(tuple(x.shape[2:]), layer.kernel_size, layer.stride)
    rows = _Transposed.apply(x.permute(0, 2, 3, 1).reshape(-1, channels)).view(channels, count, -1)
    maps = _Transposed.apply((rows @ matrices.view(channels, rows.shape[2], -1)).flatten(1))
    maps = maps if layer.bias is None else maps + layer.bias.to(maps)
    return maps.view(count, *_sides(layer, x), channels).permute(0, 3, 1, 2)


def dense_product(layer: nn.Conv2d, x: Tensor) -> Tensor:
    """Each output pixel's inputs side by side, so that the weights need no repacking."""
    (rows, columns), (down, across), (height, width) = layer.kernel_size, layer.stride, x.shape[2:]
    x = x.permute(0, 2, 3, 1)
    if rows * columns == 1:
        x = x[:, ::down, ::across] if down * across > 1 else x
    else:
        x = F.pad(x, (0, 0, columns // 2, columns // 2, rows // 2, rows // 2))
        places = ((top, left) for top in range(rows) for left in range(columns))
        x = torch.cat([x[:, top : top + height : down, left : left + width : across] for top, left in places], 3)
    return F.linear(x, layer.weight.permute(0, 2, 3, 1).flatten(1), layer.bias).permute(0, 3, 1, 2)


def product(layer: nn.Conv2d, x: Tensor) -> Tensor | None:
    """The convolution as whichever product suits it, if one does."""
    if suits_depthwise(layer, x):
        return depthwise_product(layer, x)
    return dense_product(layer, x) if suits_dense(layer, x) else None
