"""Scores the written files in their own runtimes, and compares their answers with the student's."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from stillroom.core.contracts.outputs import Outputs
from stillroom.core.contracts.task import Task
from stillroom.core.data.decode import normalised
from stillroom.core.data.store import Images
from stillroom.core.export.exported_model import ExportedModel
from stillroom.core.export.latency import wall_times
from stillroom.core.export.samples import condensed
from stillroom.core.export.targets import Written
from stillroom.core.registry import Registry

_BATCH = 8


@dataclass(frozen=True)
class Proof:
    student: nn.Module
    """From normalised images to logits."""
    card: Mapping[str, Any]
    task: Task
    pixels: Images
    """The test images, as `model_pixels` makes them."""
    labels: Tensor

    def outputs(self, model: ExportedModel) -> Outputs:
        """As the task keeps them."""
        return condensed(map(torch.from_numpy, model.each_logits(self.pixels)), self.labels, self.task)

    def of_targets(self, export: Path, targets: Sequence[str], written: Written, registry: Registry) -> dict[str, Any]:
        """The `targets` of `metrics.json`. A figure that could not be measured is None."""
        figures: dict[str, Any] = {}
        calls: dict[tuple[str, bool], Callable[[], object]] = {}
        for name in targets:
            exporter, forms = registry.get("exporters", name, "export.targets")(), {}
            for is_int8, file in ((False, exporter.file), (True, exporter.int8_file)):
                found = forms[is_int8] = dict.fromkeys((self.task.metric, "agreement", "size_mb", "latency_ms"))
                if file and (path := export / name / file).exists():
                    found["size_mb"] = exporter.size_mb(path)
                    if exporter.runs_here():
                        with written.trying(f"A score for {name}/{file}"):
                            found |= self._figures(model := ExportedModel(export, registry, name, is_int8))
                            calls[name, is_int8] = model.timed_call()
            if name in written.quantized:
                forms[True]["quantization"] = asdict(written.quantized[name])
            figures[name] = forms[False] | {"int8": forms[True]}
        for (name, is_int8), milliseconds in wall_times(calls).items():
            (figures[name]["int8"] if is_int8 else figures[name])["latency_ms"] = milliseconds
        return figures

    def _figures(self, model: ExportedModel) -> dict[str, float]:
        wanted, agreements = iter(self._student_answers), list[float]()

        def compared(batches: Iterable[np.ndarray]) -> Iterator[Tensor]:
            for logits in batches:
                agreements.extend(map(self.task.agreement, self._answers(logits), wanted))
                yield torch.from_numpy(logits)

        outputs = condensed(compared(model.each_logits(self.pixels)), self.labels, self.task)
        score = self.task.scores(outputs, self.labels)[self.task.metric]
        return {self.task.metric: score, "agreement": 100 * float(np.mean(agreements))}

    def _answers(self, logits: np.ndarray) -> list[Any]:
        return self.task.answers(logits, {**self.card, "sizes": [tuple(self.card["size"])] * len(logits)})

    @cached_property
    @torch.no_grad()
    def _student_answers(self) -> list[Any]:
        answers = []
        for indices in torch.arange(len(self.pixels)).split(_BATCH):
            images = torch.from_numpy(normalised(self.pixels[indices.numpy()], self.card)).contiguous()
            answers += self._answers(self.student(images).numpy())
        return answers
