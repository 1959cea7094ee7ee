"""Writes a student in the forms that are deployed, each checked against the student itself."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from stillroom.core.contracts.exporter import ExportRequest, StandardExporter
from stillroom.core.errors import StillroomError
from stillroom.core.files import atomic
from stillroom.core.models.onnx_export import fixed_onnx, quiet
from stillroom.core.models.taps import evaluating, first_tensor
from stillroom.core.registry import Registry

CHECKED_BATCHES = (1, 7)
_TOLERANCE = 1e-3


class _Logits(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, images: Tensor) -> Tensor:
        return first_tensor(self.model(images))


def export(
    module: nn.Module, images: Tensor, folder: Path, registry: Registry | None = None, targets: Sequence[str] = ()
) -> dict[str, str]:
    """Write each format that reproduces `module` on `images`, and return why any other was left out."""
    registry, failures = registry or Registry(), {}
    images = images[torch.arange(max(CHECKED_BATCHES)) % len(images)].contiguous()
    request = ExportRequest(_Logits(module).eval(), images)
    with torch.no_grad():
        expected = request.module(images)
    standard = [name for name, kind in registry.table("exporters").items() if issubclass(kind, StandardExporter)]
    for name in (*standard, *targets):
        exporter = registry.get("exporters", name, "export.targets")()
        try:
            with atomic(folder / ("" if name in standard else name) / exporter.file) as scratch, quiet():
                exporter.write(request, scratch)
                if run := exporter.load(scratch):
                    _check(run, images, expected)
        except OSError:
            raise
        except Exception as error:  # Exporters fail in many ways on unusual models; the other formats stand.
            failures[name] = f"{type(error).__name__}: {str(error).strip():.300}"
    return failures


def quick_onnx(module: nn.Module, images: Tensor) -> bytes:
    """An ONNX model of `module`, which is on the CPU, for one image like those of `images`. It is only to be timed."""
    with evaluating(model := _Logits(module)):
        try:
            return fixed_onnx(model, images[:1].contiguous())
        except Exception as error:
            raise StillroomError(f"it has no ONNX form to time ({type(error).__name__}: {error!s:.200})") from None


@torch.no_grad()
def _check(exported: Callable[[np.ndarray], np.ndarray], images: Tensor, expected: Tensor) -> None:
    for count in CHECKED_BATCHES:
        found = torch.from_numpy(exported(images[:count].numpy()))
        gap = (found - expected[:count]).abs().max()
        if found.shape != expected[:count].shape or not gap <= _TOLERANCE * max(1, expected.abs().max().item()):
            raise StillroomError(f"at batch size {count} its logits are up to {gap:.3g} from the student's.")
