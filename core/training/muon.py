"""Muon (Jordan et al. 2024): momentum whose singular values are all set near 1 before each step.

torch's own takes matrices only. This one flattens convolutions, and measures each step against the matrix's typical
singular value at the start, so that one rate suits any layer size and any initialisation.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

_COEFFICIENTS, _ITERATIONS = (3.4445, -4.775, 2.0315), 4
_LEAST_SCALE = 0.05
"""A layer that starts at zero must still move."""
_LEAST_SIDE = 4


def orthogonalized(matrix: Tensor, dtype: torch.dtype) -> Tensor:
    """The Newton-Schulz iteration, with the authors' coefficients: singular values go to between 0.7 and 1.2."""
    is_tall = matrix.shape[0] > matrix.shape[1]
    x = (matrix / matrix.norm().clamp_min(1e-20)).to(dtype)
    x = x.T if is_tall else x
    a, b, c = _COEFFICIENTS
    for _ in range(_ITERATIONS):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x.T if is_tall else x


def hidden_matrices(module: nn.Module) -> list[Tensor]:
    """The weights that mix all of a layer's inputs. Depthwise filters, tables and norms are not among them."""
    return [
        parameter
        for layer in module.modules()
        if getattr(layer, "groups", 1) == 1 and not isinstance(layer, nn.Embedding)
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
