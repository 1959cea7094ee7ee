"""Adds up an epoch's figures on the device, and looks at them only now and then."""

import torch
from torch import Tensor

from stillroom.core.contracts.knowledge import Batch
from stillroom.core.errors import DivergedError
from stillroom.core.teaching.metrics import accuracy, hits
from stillroom.core.training.cohort import StepResult

_STEPS_BETWEEN_CHECKS = 25


class Tally:
    def __init__(self, names: list[str], epoch: int) -> None:
        self._names, self._epoch = names, epoch
        self._pending: list[dict[tuple[str, str], Tensor]] = []
        self._values: dict[tuple[str, str], list[float]] = {}
        self._hits: list[Tensor] = []
        self._images = self._classes = 0

    def add(self, result: StepResult, batch: Batch) -> None:
        values = {key: value.detach() for key, value in result.values.items()}
        for name, logits in zip(self._names, result.logits, strict=True):
            values[name, "train_loss"] = batch.cross_entropy(logits)
        self._pending.append(values)
        step_hits = torch.stack([hits(logits, batch.labels) for logits in result.logits])
        self._hits = [sum(self._hits, step_hits)]
        self._images, self._classes = self._images + len(batch.labels), batch.targets.shape[1]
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

    def means(self) -> dict[str, dict[str, float]]:
        self._check()
        figures: dict[str, dict[str, float]] = {}
        for (owner, name), numbers in self._values.items():
            figures.setdefault(owner, {})[name] = sum(numbers) / len(numbers)
        for owner, counts in zip(self._names, self._hits[0].tolist(), strict=True):
            figures[owner] |= {f"train_{k}": v for k, v in accuracy(counts, self._images, self._classes).items()}
        return figures
