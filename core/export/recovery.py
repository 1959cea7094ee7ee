"""Quantization-aware distillation: a copy of a network learns to give its own float outputs while it is rounded.

Rounding is imitated as every runtime here does it: weights by output channel about zero, and a layer's input by its
whole range. A rounding by channel does not depend on the channel's scale, so BatchNorm need not be folded first.
The copy is an ordinary float network, and each runtime's own quantizer takes it from there.
"""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

_LAYERS = (F.conv2d, F.linear, torch.ops.aten.conv2d.default, torch.ops.aten.linear.default)
_MOST_STEPS, _FEWEST_STEPS, _MOST_IMAGES, _FEWEST_IMAGES, _PIXELS = 64, 32, 8, 2, 512 * 128 * 128
"""Larger images make for smaller batches and then for fewer steps, so that it always takes about as long."""
_RATE, _CHANNEL_RATE = 2e-5, 2e-4


def _rounded(values: Tensor, step: Tensor) -> Tensor:
    """The gradient passes straight through, and tells `step` what its size costs."""
    step = step.clamp_min(1e-12)
    units = (values / step).detach()
    return values + (units.round() - units) * step


class _Rounding(TorchFunctionMode):
    def __init__(self, weight_steps: int) -> None:
        super().__init__()
        self._weight_steps = weight_steps

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _LAYERS and len(args) > 1:
            inputs, weight, *rest = args
            span = inputs.amax().clamp_min(0) - inputs.amin().clamp_max(0)
            peaks = weight.abs().amax(tuple(range(1, weight.ndim)), keepdim=True)
            args = _rounded(inputs, span / 255), _rounded(weight, peaks / self._weight_steps), *rest
        return func(*args, **(kwargs or {}))


def adapted_to_rounding(network: nn.Module, images: Tensor, weight_steps: int) -> nn.Module:
    """`network` is in eval mode, and stays as it is. `images` are its inputs, in random order."""
    allowed = _PIXELS // images.shape[2:].numel()
    batch = min(_MOST_IMAGES, max(_FEWEST_IMAGES, allowed // _MOST_STEPS))
    steps = min(_MOST_STEPS, max(_FEWEST_STEPS, allowed // batch))
    images = _in_quick_layout(network, images[: steps * batch])
    with torch.no_grad():
        wanted = torch.cat([network(each) for each in images.split(batch)])
    copied = copy.deepcopy(network).requires_grad_(True)
    weights, others = ([p for p in copied.parameters() if (p.ndim > 1) == is_weight] for is_weight in (True, False))
    groups: list[dict[str, Any]] = [{"params": weights}, {"params": others, "lr": _CHANNEL_RATE}]
    optimizer = torch.optim.Adam(groups, _RATE)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)
    for step in range(steps):
        chosen = torch.arange(step * batch, (step + 1) * batch) % len(images)
        with torch.enable_grad():
            with _Rounding(weight_steps):
                found = copied(images[chosen])
            F.mse_loss(found, wanted[chosen]).backward()
        for gradient in (parameter.grad for parameter in (*weights, *others) if parameter.grad is not None):
            gradient.nan_to_num_(0, 0, 0)  # A detector's square root has no slope at 0.
        optimizer.step()
        optimizer.zero_grad()
        schedule.step()
    return copied.requires_grad_(False)


@torch.no_grad()
def _in_quick_layout(network: nn.Module, images: Tensor) -> Tensor:
    """Channels-last, unless the model's own code rules that out, as `.view` can."""
    try:
        network((quick := images.contiguous(memory_format=torch.channels_last))[:2])
    except RuntimeError:
        return images.contiguous()
    return quick
