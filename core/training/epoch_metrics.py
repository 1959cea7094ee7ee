"""Adds up an epoch's figures on the device, and looks at them only now and then."""

from collections import defaultdict

import torch
from torch import Tensor

from stillroom.core.contracts.knowledge import Batch
from stillroom.core.contracts.outputs import Outputs
from stillroom.core.contracts.task import Task
from stillroom.core.errors import DivergedError
from stillroom.core.training.cohort import StepResult

_STEPS_BETWEEN_CHECKS = 25


class EpochMetrics:
    def __init__(self, names: list[str], epoch: int, task: Task) -> None:
        self._names, self._epoch, self._task = names, epoch, task
        self._pending: list[dict[tuple[str, str], Tensor]] = []
        self._values: dict[tuple[str, str], list[float]] = {}
        self._answers: list[tuple[list[Tensor], Tensor]] = []
        self._sums: dict[tuple[str, str], float] = defaultdict(float)
        self._images = 0

    def add(self, result: StepResult, batch: Batch) -> None:
        values = {key: value.detach() for key, value in result.values.items()}
        for name, outputs in zip(self._names, result.outputs, strict=True):
            values[name, "train_loss"] = self._task.head.loss(outputs, batch.targets)
        self._pending.append(values)
        if self._task.metrics.is_cheap:
            self._answers.append(([outputs.logits for outputs in result.outputs], batch.labels))
        if len(self._pending) == _STEPS_BETWEEN_CHECKS:
            self._check()

    def _check(self) -> None:
        """Go through the steps in order: once one term is NaN, the next step's all are."""
        keys = [key for values in self._pending for key in values]
        if not keys:
            return
        numbers = torch.stack([value for values in self._pending for value in values.values()]).cpu()
        self._pending.clear()
        for (owner, name), number, finite in zip(keys, numbers.tolist(), numbers.isfinite(), strict=True):
            if not finite:
                raise DivergedError(
                    f'The term "{name.removeprefix("loss/")}" of "{owner}" became {number} in epoch '
                    f"{self._epoch + 1}. Lower its weight or train.lr, or set train.clip."
                )
            self._values.setdefault((owner, name), []).append(number)
        if self._answers:
            self._score()

    def _score(self) -> None:
        labels = torch.cat([labels for _, labels in self._answers])
        for member, owner in enumerate(self._names):
            logits = torch.cat([logits[member] for logits, _ in self._answers])
            for name, value in self._task.metrics.scores(Outputs(logits, logits.new_empty(0)), labels).items():
                self._sums[owner, f"train_{name}"] += value * len(labels)
        self._images += len(labels)
        self._answers.clear()

    def means(self) -> dict[str, dict[str, float]]:
        self._check()
        figures: dict[str, dict[str, float]] = {}
        for (owner, name), numbers in self._values.items():
            figures.setdefault(owner, {})[name] = sum(numbers) / len(numbers)
        for (owner, name), total in self._sums.items():
            figures[owner].setdefault(name, total / self._images)
        return figures
