"""Keeps convolutions away from a CPU's faulty or slow bf16 gradients (seen in torch 2.14).

oneDNN's weight gradient holds stray values when a map is narrower than the stride, as in the last stages of an
ImageNet model on small images. Its gradients of depthwise convolutions that are strided or wider than 3 take 3 to 30
times as long as in fp32. The way is chosen by a layer's shape and not by timing it, so that a seed repeats its weights.
"""

from typing import Any

import torch
from torch import Tensor, nn

from stillroom.core.kernels import depthwise, small_maps


def _is_slow(layer: nn.Conv2d, is_in_strips: bool) -> bool:
    is_wide = layer.kernel_size[-1] > 3 and not is_in_strips
    return 1 < layer.groups == layer.in_channels and (layer.stride[-1] > 1 or is_wide)


def is_learning_in_bf16(x: Tensor) -> bool:
    is_cast = torch.is_autocast_enabled("cpu") and torch.get_autocast_dtype("cpu") is torch.bfloat16
    return x.device.type == "cpu" and is_cast and torch.is_grad_enabled()


def bf16_convolution(layer: nn.Conv2d, x: Tensor) -> Tensor:
    if (maps := small_maps.product(layer, x)) is not None:
        return maps
    forward: Any = depthwise.convolution if (is_in_strips := depthwise.suits(layer, x)) else type(layer).forward
    if x.shape[-1] >= layer.stride[-1] and not _is_slow(layer, is_in_strips):
        return forward(layer, x.bfloat16())
    with torch.autocast("cpu", enabled=False):
        return forward(layer, x.float()).bfloat16()
