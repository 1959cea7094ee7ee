"""Adds targets to a finished export, of this release or an earlier one."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import nn

from stillroom.core.contracts.exporter import ExportRequest
from stillroom.core.errors import StillroomError
from stillroom.core.export.formats import OneTensor
from stillroom.core.export.other_data import calibration_samples
from stillroom.core.export.samples import Samples
from stillroom.core.export.targets import Written, exporters_for, write_targets
from stillroom.core.models.card import read_card
from stillroom.core.models.loaders.engines import open_engine
from stillroom.core.models.saved import load_network
from stillroom.core.registry import Registry


def add_targets(export: Path, targets: Sequence[str], data: Path | None, registry: Registry) -> Written:
    """int8 is calibrated on the images at `data`, and is left out without them."""
    card, exporters = read_card(export), exporters_for(targets, registry, "--to")
    task, samples = registry.task(card["task"]), calibration_samples(data, card, registry) if data else None
    noise = np.random.default_rng(0).integers(256, size=(4, *card["size"], 3), dtype=np.uint8)
    inputs = (samples or Samples(noise, noise)).calibration(card)
    request = ExportRequest(OneTensor(_student(export, registry)), inputs, card, task.activation)
    with torch.no_grad():
        samples = samples and samples.limited(request.network(inputs[:2])[0].nbytes)
    return write_targets(exporters, request, task, samples, export)


def _student(export: Path, registry: Registry) -> nn.Module:
    """From its weights; or from `model.pt2` where its code is not at hand, as for a module given to `distill`."""
    try:
        return load_network(export, registry, "student").release()
    except StillroomError as error:
        if not (program := export / "model.pt2").is_file():
            raise StillroomError(
                f"The student in {export} cannot be built again, and it has no model.pt2. {error}"
            ) from None
    try:
        module = open_engine(program, "pt2", torch.device("cpu")).run
    except Exception as error:  # torch's errors share no base class.
        raise StillroomError(f"{program} cannot be read: {error!s:.300}") from None
    assert isinstance(module, nn.Module)
    return module
