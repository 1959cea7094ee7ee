"""The file that `student.limit` holds for, where that is a target's or is in int8."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from stillroom.core.config.student_settings import Limit
from stillroom.core.contracts.exporter import Exporter, ExportRequest
from stillroom.core.contracts.task import Task
from stillroom.core.errors import StillroomError
from stillroom.core.export.formats import OneTensor
from stillroom.core.export.latency import latencies, wall_times
from stillroom.core.export.measure import size_of
from stillroom.core.export.onnx_forms import StandardOnnx
from stillroom.core.export.targets import Written
from stillroom.core.models.network import Network
from stillroom.core.models.saved import card_of
from stillroom.core.registry import Registry


@dataclass(frozen=True)
class LimitedFile:
    target: str | None
    """None for `model.int8.onnx`."""
    exporter: type[Exporter]
    int8: bool

    @classmethod
    def of(cls, limit: Limit, targets: Sequence[str], registry: Registry) -> "LimitedFile | None":
        """That of the first target that runs here and has the form. None where it is `model.onnx`."""
        for name in targets if limit.latency_ms or limit.int8 else ():
            kind = registry.get("exporters", name, "export.targets")
            if kind().runs_here() and (kind.int8_file or not limit.int8):
                return cls(name, kind, limit.int8)
        return cls(None, StandardOnnx, True) if limit.int8 else None

    @property
    def name(self) -> str:
        """Within the export."""
        return Path(self.target or "", str(self.exporter.int8_file if self.int8 else self.exporter.file)).as_posix()

    def figures(self, metrics: dict[str, Any]) -> dict[str, Any]:
        """Its part of `metrics.json`."""
        own = metrics["targets"][self.target] if self.target else metrics
        return own.get("int8", {}) if self.int8 else own

    def costs(self, network: Network, task: Task) -> dict[str, float]:
        """Of an untrained network, converted as the export will be. int8 is calibrated on noise."""
        exporter, written = self.exporter(), Written()
        card = card_of(network, [*map(str, range(network.shapes.classes))])
        module = OneTensor(network.release())
        request = ExportRequest(module, network.preprocess(network.probe()), card, task.answers.activation)
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, written.trying(self.name):
            if self.target:  # An int8 file may need what comes with the float one.
                exporter.write(request, path := Path(folder, exporter.file))
            if self.int8:
                exporter.write_int8(request, path := Path(folder, str(exporter.int8_file)), 0)
            image = np.ascontiguousarray(request.pixels[0])
            times = wall_times({0: partial(exporter.load(path, 1), image)}) if self.target else latencies({0: path})
            return size_of(network) | {"size_mb": exporter.size_mb(path), "latency_ms": times[0]}
        raise StillroomError(f"student.limit is for {self.name}, which cannot be made. {written.failures[self.name]}")
