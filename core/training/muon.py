"""Muon (Jordan et al. 2024): momentum whose singular values are all set near 1 before each step.

torch's own takes matrices only. This one flattens convolutions, and measures each step against the matrix's typical
singular value at the start, so that one rate suits any layer size and any initialisation.
"""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn

from stillroom.core.models.taps import evaluating

_COEFFICIENTS, _ITERATIONS = (3.4445, -4.775, 2.0315), 4
_LEAST_SCALE = 0.05
"""A layer that starts at zero must still move."""
_LEAST_SIDE = 4
_LEAST_ASPECT = 2
_LEAST_IN_HALF = 1 << 14
"""On a CPU, each product in bf16 has a start-up cost that smaller matrices do not repay."""


def orthogonalized(matrix: Tensor, dtype: torch.dtype) -> Tensor:
    """The Newton-Schulz iteration, with the authors' coefficients: singular values go to between 0.7 and 1.2."""
    is_tall = matrix.shape[0] > matrix.shape[1]
    is_small = matrix.is_cpu and matrix.numel() < _LEAST_IN_HALF
    x = (matrix / matrix.norm().clamp_min(1e-20)).to(torch.float32 if is_small else dtype)
    x = x.T if is_tall else x
    is_wide = x.dtype == torch.float32 and x.shape[1] >= _LEAST_ASPECT * x.shape[0]
    x = _iterated_on_gram(x) if is_wide else _iterated(x)
    return x.T if is_tall else x


def _iterated(x: Tensor) -> Tensor:
    a, b, c = _COEFFICIENTS
    for _ in range(_ITERATIONS):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x


def _iterated_on_gram(x: Tensor) -> Tensor:
    """The same, with two wide products in all and not two a step. Rounding errors grow faster, so it needs fp32."""
    a, b, c = _COEFFICIENTS
    gram, factors = x @ x.T, []
    for step in range(1, _ITERATIONS + 1):
        factors.append(factor := torch.addmm(gram, gram, gram, beta=b, alpha=c))
        factor.diagonal().add_(a)
        if step < _ITERATIONS:
            gram = factor @ gram @ factor
    return reduce(torch.matmul, reversed(factors)) @ x


def hidden_matrices(module: nn.Module, images: Tensor) -> list[Tensor]:
    """The weights that mix a layer's inputs at many positions of an image.

    Depthwise filters, tables and norms mix nothing. A layer on a pooled vector sees one row an image, so its gradient
    has too low a rank to repay the iteration, on which such layers would spend most of a mobile network's time.
    """
    pooled: set[nn.Module] = set()

    def watch(layer: Any, inputs: Any, output: Any) -> None:
        if output.numel() == len(images) * len(layer.weight):
            pooled.add(layer)

    with ExitStack() as hooks, evaluating(module):
        for layer in (layer for layer in module.modules() if isinstance(layer, nn.Linear | nn.Conv2d)):
            hooks.enter_context(layer.register_forward_hook(watch))
        module(images)
    return [
        parameter
        for layer in module.modules()
        if getattr(layer, "groups", 1) == 1 and not isinstance(layer, nn.Embedding) and layer not in pooled
        for name, parameter in layer.named_parameters(recurse=False)
        if name.endswith("weight") and parameter.ndim > 1 and min(parameter.flatten(1).shape) >= _LEAST_SIDE
    ]


class Muon(torch.optim.Optimizer):
    def __init__(
        self, matrices: Iterable[Tensor], lr: float, momentum: float, weight_decay: float, dtype: torch.dtype
    ) -> None:
        super().__init__(matrices, {"lr": lr, "momentum": momentum, "weight_decay": weight_decay})
        self._dtype = dtype

    @torch.no_grad()
    def step(self, closure: Callable[[], float] | None = None) -> Any:
        for group in self.param_groups:
            for weight in (parameter for parameter in group["params"] if parameter.grad is not None):
                if not (state := self.state[weight]):
                    state["momentum"] = torch.zeros_like(weight)
                    state["scale"] = (weight.norm() / min(weight.flatten(1).shape) ** 0.5).clamp_min(_LEAST_SCALE)
                state["momentum"].lerp_(weight.grad, 1 - group["momentum"])
                ahead = weight.grad.lerp(state["momentum"], group["momentum"])
                direction = orthogonalized(ahead.flatten(1), self._dtype).reshape(weight.shape)
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                weight.addcmul_(direction, state["scale"], value=-group["lr"])
