"""Keeps convolutions away from a CPU's faulty or slow bf16 gradients (seen in torch 2.14).

oneDNN's weight gradient holds stray values when a map is narrower than the stride, as in the last stages of an
ImageNet model on small images. Its gradients of depthwise convolutions that are strided or wider than 3 take 3 to 30
times as long as in fp32.
"""

from typing import TypeGuard

import torch
from torch import Tensor, nn


def _is_slow(layer: nn.Conv2d) -> bool:
    return 1 < layer.groups == layer.in_channels and (layer.stride[-1] > 1 or layer.kernel_size[-1] > 3)


class Fp32Convolution:
    """Stands in for one layer's `forward`."""

    def __init__(self, layer: nn.Conv2d) -> None:
        self.layer = layer

    @staticmethod
    def suits(layer: nn.Module) -> TypeGuard[nn.Conv2d]:
        return (
            isinstance(layer, nn.Conv2d) and "forward" not in vars(layer) and (layer.stride[-1] > 1 or _is_slow(layer))
        )

    def __call__(self, x: Tensor, *others: object, **named: object) -> Tensor:
        forward = type(self.layer).forward
        is_learning_in_bf16 = x.device.type == "cpu" and torch.is_autocast_enabled("cpu") and torch.is_grad_enabled()
        if not is_learning_in_bf16 or (x.shape[-1] >= self.layer.stride[-1] and not _is_slow(self.layer)):
            return forward(self.layer, x, *others, **named)
        with torch.autocast("cpu", enabled=False):
            return forward(self.layer, x.float(), *others, **named).bfloat16()
