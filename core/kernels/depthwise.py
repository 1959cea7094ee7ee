"""Wide depthwise convolutions on a CPU, with their weight gradient taken in strips of three columns.

oneDNN has a fast kernel for that gradient only up to that width. Its general one takes two to five times as long.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.grad import conv2d_weight

from stillroom.core.kernels.small_maps import is_plain

_STRIP = 3


def suits(layer: nn.Conv2d, x: Tensor) -> bool:
    is_wide = 1 < layer.groups == layer.in_channels == layer.out_channels and layer.kernel_size[1] > _STRIP
    is_learning = torch.is_grad_enabled() and layer.weight.requires_grad
    return is_wide and is_learning and is_plain(layer) and x.is_contiguous(memory_format=torch.channels_last)


def convolution(layer: nn.Conv2d, x: Tensor) -> Tensor:
    """In the precision of `x`."""
    maps = _InStrips.apply(x, layer.weight.to(x.dtype), layer.stride, layer.padding)
    return maps if layer.bias is None else maps + layer.bias.to(maps)[:, None, None]


class _InStrips(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, weight: Tensor, stride: tuple[int, int], padding: tuple[int, int]) -> Tensor:
        context.save_for_backward(x, weight)
        context.stride, context.padding = stride, padding
        return F.conv2d(x, weight, None, stride, padding, 1, len(weight))

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor, None, None]:
        (x, weight), stride, (down, across) = context.saved_tensors, context.stride, context.padding
        gradient, channels = gradient.contiguous(memory_format=torch.channels_last), len(weight)
        reach, strips = stride[1] * (gradient.shape[3] - 1), []
        for left in range(0, weight.shape[3], _STRIP):
            shape = weight[..., left : left + _STRIP].shape
            seen = F.pad(x, (across - left, left + reach + shape[3] - across - x.shape[3]))
            strips.append(conv2d_weight(seen, shape, gradient, stride, (down, 0), 1, channels))
        before = None
        if context.needs_input_grad[0]:
            # Unlike `conv2d_input`, this sees the layout of `x`, and keeps it.
            options = stride, context.padding, (1, 1), False, (0, 0), channels, (True, False, False)
            before = torch.ops.aten.convolution_backward(gradient, x, weight, None, *options)[0]
        return before, torch.cat(strips, 3), None, None
