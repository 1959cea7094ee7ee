"""What runs in the place of a layer's `forward` while a network trains: a faster or safer way on a CPU."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor, nn

from stillroom.core.kernels import depthwise, small_maps
from stillroom.core.kernels.bf16 import bf16_convolution, is_learning_in_bf16


def _is_run_in_fp32(x: Tensor) -> bool:
    is_recorded = torch.compiler.is_exporting() or torch.onnx.is_in_onnx_export()
    return (x.device.type, x.dtype) == ("cpu", torch.float32) and not (is_recorded or torch.is_autocast_enabled("cpu"))


def _convolve(layer: nn.Conv2d, x: Tensor, *others: object, **named: object) -> Tensor:
    if not others and not named and x.ndim == 4:
        if is_learning_in_bf16(x) and (x.requires_grad or layer.weight.requires_grad):
            return bf16_convolution(layer, x)
        if _is_run_in_fp32(x):
            if torch.is_grad_enabled() and (maps := small_maps.product(layer, x)) is not None:
                return maps
            if depthwise.suits(layer, x):
                return depthwise.convolution(layer, x)
    return type(layer).forward(layer, x, *others, **named)


def _pool(layer: nn.AdaptiveAvgPool2d, input: Tensor) -> Tensor:
    """torch's own gradient is not channels-last, which makes that of the layers before it ten times as slow."""
    is_learning = input.requires_grad and input.is_contiguous(memory_format=torch.channels_last)
    if is_learning and layer.output_size in (1, (1, 1)):
        return input.permute(0, 2, 3, 1).mean((1, 2))[..., None, None]
    return type(layer).forward(layer, input)


@contextmanager
def faster_kernels(module: nn.Module) -> Iterator[None]:
    """Within this block each convolution and global pool of `module` takes the best kernel for its input."""
    layers = [
        layer
        for layer in module.modules()
        if (isinstance(layer, nn.Conv2d) or type(layer) is nn.AdaptiveAvgPool2d) and "forward" not in vars(layer)
    ]
    for layer in layers:
        vars(layer)["forward"] = partial(_convolve, layer) if isinstance(layer, nn.Conv2d) else partial(_pool, layer)
    try:
        yield
    finally:
        for layer in layers:
            del vars(layer)["forward"]
