"""Keeps strided convolutions away from a faulty bf16 kernel.

On a CPU, oneDNN's bf16 weight gradient holds stray values when a map is narrower than the stride (seen in torch 2.14).
That happens in the last stages of an ImageNet model on small images. Such maps are tiny, so fp32 costs little.
"""

from typing import TypeGuard

import torch
from torch import Tensor, nn


class StridedConvolution:
    """Stands in for one layer's `forward`."""

    def __init__(self, layer: nn.Conv2d) -> None:
        self.layer = layer

    @staticmethod
    def suits(layer: nn.Module) -> TypeGuard[nn.Conv2d]:
        return isinstance(layer, nn.Conv2d) and "forward" not in vars(layer) and layer.stride[-1] > 1

    def __call__(self, x: Tensor, *others: object, **named: object) -> Tensor:
        forward = type(self.layer).forward
        is_learning_in_bf16 = x.device.type == "cpu" and torch.is_autocast_enabled("cpu") and torch.is_grad_enabled()
        if not is_learning_in_bf16 or x.shape[-1] >= self.layer.stride[-1]:
            return forward(self.layer, x, *others, **named)
        with torch.autocast("cpu", enabled=False):
            return forward(self.layer, x.float(), *others, **named).bfloat16()
