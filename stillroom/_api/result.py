"""What `distill` returns."""

import copy
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch import nn

from stillroom.core.contracts.task import Task
from stillroom.core.errors import StillroomError
from stillroom.core.export.delivery import deliver
from stillroom.core.export.samples import Samples
from stillroom.core.models.network import Network
from stillroom.core.models.saved import save_network
from stillroom.core.registry import Registry


@dataclass(frozen=True)
class Result:
    student: nn.Module
    """A plain module that returns logits, on the CPU and in eval mode."""
    metrics: dict[str, float]
    """Its figures at the kept epoch, such as `val_top1` in percent."""
    history: list[dict[str, Any]]
    """For each epoch: `epoch`, `lr`, `seconds`, and each student's figures under `members`."""
    classes: tuple[str, ...]
    size: tuple[int, int]
    mean: tuple[float, ...]
    """With `std`, how to normalise its input. They are 0 and 1 for a Dataset whose tensors come ready."""
    std: tuple[float, ...]
    recipe: dict[str, Any] = field(default_factory=dict)
    """What it was trained by. Pass it as `recipe` to train the same way without a search."""
    notes: tuple[str, ...] = ()
    """What a search chose, and on what evidence."""
    _write: Callable[[Path], dict[str, str]] | None = field(default=None, repr=False, compare=False)

    def __repr__(self) -> str:
        """Short, because a notebook shows it. The module's own would list every layer."""
        parameters = sum(parameter.numel() for parameter in self.student.parameters())
        scores = "".join(f", {key}={value:.4g}" for key, value in self.metrics.items() if key.startswith("val_"))
        return (
            f"<Result: {type(self.student).__name__} with {parameters:,} parameters, {len(self.classes)} classes, "
            f"recipe {self.recipe.get('name')!r}, {len(self.history)} epochs{scores}>"
        )

    def export(self, folder: str | os.PathLike[str]) -> None:
        """Write the files of the pipeline's export into `folder`. One that this model rules out gets a warning."""
        if self._write is None:
            raise StillroomError("Only a result that `distill` returned can be exported.")
        for name, why in self._write(Path(folder)).items():
            warnings.warn(f"{name} was not written. {why}", stacklevel=2)


@dataclass(frozen=True)
class Exporter:
    network: Network
    classes: tuple[str, ...]
    samples: Samples
    task: Task
    registry: Registry
    targets: Sequence[str]

    def __call__(self, folder: Path) -> dict[str, str]:
        save_network(self.network, folder, self.classes)
        return deliver(
            copy.deepcopy(self.network).cpu().eval(), self.samples, self.task, folder, self.registry, self.targets
        ).failures
