"""Optimizers and the learning-rate schedule."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from stillroom.core.config.settings import TrainSettings
from stillroom.core.training.job import Span

_USUAL_RATE_AND_DECAY = {"sgd": (0.05, 5e-4), "adam": (1e-3, 0.0), "adamw": (3e-3, 0.01)}


def rate_and_decay(train: TrainSettings) -> tuple[float, float]:
    rate, decay = _USUAL_RATE_AND_DECAY[train.optimizer]
    return train.lr or rate, decay if train.weight_decay is None else train.weight_decay


def rate_factor(train: TrainSettings, step: int, steps: int) -> float:
    """The share of the peak rate at `step` of `steps`. It is never 0, so every step counts."""
    warmup = int(train.warmup * steps)
    if step < warmup:
        return (step + 1) / warmup
    done = (step - warmup) / (steps - warmup)
    match train.schedule:
        case "cosine":
            return (1 + math.cos(math.pi * done)) / 2
        case "linear":
            return 1 - done
        case "step":
            return train.gamma ** sum(step >= milestone * steps for milestone in train.milestones)
    return 1


class Optimizers:
    """One phase's optimizers: the students', and those that sources and aggregators bring."""

    def __init__(self, model: nn.Module, own: Sequence[torch.optim.Optimizer], span: Span) -> None:
        taken = {id(p) for optimizer in own for group in optimizer.param_groups for p in group["params"]}
        parameters = [p for p in model.parameters() if p.requires_grad and id(p) not in taken]
        self.span = span
        self._all = [_make(parameters, span.train), *own]
        self._peaks = [[group["lr"] for group in optimizer.param_groups] for optimizer in self._all]

    @property
    def rate(self) -> float:
        return self._all[0].param_groups[0]["lr"]

    def step(self, step: int) -> None:
        factor = rate_factor(self.span.train, step - self.span.steps.start, len(self.span.steps))
        for optimizer, peaks in zip(self._all, self._peaks, strict=True):
            for group, peak in zip(optimizer.param_groups, peaks, strict=True):
                group["lr"] = peak * factor
            optimizer.step()
            optimizer.zero_grad()

    def state_dict(self) -> list[dict[str, Any]]:
        return [optimizer.state_dict() for optimizer in self._all]

    def load_state_dict(self, states: list[dict[str, Any]]) -> None:
        for optimizer, state in zip(self._all, states, strict=True):
            optimizer.load_state_dict(state)


def _make(parameters: list[nn.Parameter], train: TrainSettings) -> torch.optim.Optimizer:
    rate, decay = rate_and_decay(train)
    if train.optimizer == "sgd":
        nesterov = train.nesterov and train.momentum > 0
        optimizer = torch.optim.SGD(parameters, rate, train.momentum, weight_decay=decay, nesterov=nesterov, fused=True)
        if train.momentum:
            # Fused SGD needs a buffer for all or none, and some parameters get their first gradient late.
            for parameter in parameters:
                optimizer.state[parameter]["momentum_buffer"] = torch.zeros_like(parameter)
        return optimizer
    kind = torch.optim.AdamW if train.optimizer == "adamw" else torch.optim.Adam
    return kind(parameters, rate, (train.momentum, 0.999), weight_decay=decay, fused=True)
