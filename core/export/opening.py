"""Opens an export for its user, and refuses a target that belongs to another model."""

import shlex
from pathlib import Path

import numpy as np
import torch

from stillroom.core.data.decode import resized
from stillroom.core.errors import StillroomError
from stillroom.core.export.export_folder import is_vouched_for, model_files, states_another_model
from stillroom.core.export.exported_model import ExportedModel
from stillroom.core.export.onnx_forms import StandardOnnx
from stillroom.core.registry import Registry

_PROBE_SIDES = (2, 4, 8, 32)
_TOLERANCE, _LEAST_PROBABILITY = 0.02, 1e-4


def open_export(export: Path, registry: Registry, target: str | None = None, int8: bool = False) -> ExportedModel:
    model = ExportedModel(export, registry, target, int8)
    if target and not is_own_target(export, target, registry):
        command = shlex.join(["stillroom", "export", str(export), "--to", target])
        raise StillroomError(
            f"{export / target} belongs to another model than the one in {export}. Make it again with: {command}"
        )
    return model


def is_own_target(export: Path, target: str, registry: Registry) -> bool:
    """Where checksums cannot tell, as for an earlier release's target, it must answer as `model.onnx` does."""
    exporter = registry.get("exporters", target, "target")()
    files = model_files(export, target, exporter.file, exporter.companions)
    if is_vouched_for(export, target, files):
        return True
    if files and exporter.runs_here() and (export / StandardOnnx.file).exists():
        return answer_alike(ExportedModel(export, registry, target), ExportedModel(export, registry))
    return not states_another_model(export, target)


def answer_alike(target: ExportedModel, standard: ExportedModel) -> bool:
    """Compare them on random patches of colour. These are grey for a model of grey images, which rounds colours."""
    card, generator = standard.card, np.random.default_rng(0)
    channels = 1 if card["channels"] == 1 or card["grey"] else 3
    patches = (generator.integers(256, size=(side, side, channels), dtype=np.uint8) for side in _PROBE_SIDES)
    pixels = np.stack([resized(each, tuple(card["size"])) for each in patches])
    wanted = torch.from_numpy(standard.logits(pixels))
    try:
        found = torch.from_numpy(target.logits(pixels))
    except Exception:  # It takes another size, and the runtimes' errors share no base class.
        return False
    if found.shape != wanted.shape:
        return False
    if activation := standard.task.answers.activation:
        # A target gives probabilities, so logits far from zero cannot be had back from it.
        shares = (each.softmax(1) if activation == "softmax" else each.sigmoid() for each in (found, wanted))
        found, wanted = (each.logit(_LEAST_PROBABILITY) for each in shares)
    return bool((found - wanted).abs().max() <= _TOLERANCE * max(1, wanted.std().item()))
