"""Logistic regression on soft targets, as a correction to given logits, and temperature scaling."""

import torch
from torch import Tensor
from torch.nn import functional as F

_STEPS = 25
_BIAS_INPUT = 0.3
"""The constant feature that carries the bias, which is thus penalised too."""


def probabilities(logits: Tensor) -> Tensor:
    """Softmax with tiny values set to 0, since denormal numbers slow a matrix product many times over."""
    return F.threshold(logits.softmax(1), 1e-12, 0)


def logistic_regression(
    features: Tensor, targets: Tensor, offsets: Tensor, penalty: float, is_exclusive: bool = True
) -> tuple[Tensor, Tensor]:
    """The weight and bias that minimise the summed cross-entropy of `offsets + features @ weight.T + bias`, plus
    `penalty / 2` times their squared norm. Where classes exclude each other, a row of `targets` sums to that image's
    weight. Otherwise each class is a binary problem of its own."""
    inputs = F.pad(features, (0, 1), value=_BIAS_INPUT)
    layer = torch.zeros(targets.shape[1], inputs.shape[1])
    weights = targets.sum(1, keepdim=True)

    def loss() -> Tensor:
        logits = torch.addmm(offsets, inputs, layer.T)
        if is_exclusive:
            expected, value = weights * probabilities(logits), -(targets * logits.log_softmax(1)).sum()
        else:
            expected, value = logits.sigmoid(), F.binary_cross_entropy_with_logits(logits, targets, reduction="sum")
        layer.grad = (expected - targets).T @ inputs + penalty * layer
        return value + penalty / 2 * layer.square().sum()

    torch.optim.LBFGS([layer], max_iter=_STEPS, history_size=8, line_search_fn="strong_wolfe").step(loss)
    return layer[:, :-1].clone(), _BIAS_INPUT * layer[:, -1]


def best_scale(logits: Tensor, targets: Tensor, highest: float) -> float:
    """The factor from 0 to `highest` that gives the logits the least cross-entropy (Guo et al. 2017)."""
    from scipy.optimize import minimize_scalar

    def loss(scale: float) -> float:
        return -float((targets * (scale * logits).log_softmax(1)).sum())

    return float(minimize_scalar(loss, bounds=(0, highest), method="bounded", options={"xatol": 0.01}).x)
