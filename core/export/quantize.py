"""Finds the fastest int8 form of a model that still answers as the float one does."""

import math
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from torch import Tensor

from stillroom.core import timer
from stillroom.core.contracts.exporter import Exporter, ExportRequest
from stillroom.core.export.recovery import adapted_to_rounding
from stillroom.core.files import remove

LARGEST_LOSS = 1.0
"""Points on validation."""
LARGEST_DISTANCE = 0.1
"""A few hundred validation images can hide a loss of two points, but not logits that have moved."""
_LARGEST_SHARE, _SLACK_MB = 0.35, 0.05
"""An attempt may have that share of the float file's size, or be so much larger than the first."""


@dataclass(frozen=True)
class Quantized:
    float_score: float
    first_score: float
    """On validation, after calibration alone."""
    score: float
    distance: float
    """Of the written file's logits from the float file's. See `distance`."""
    layers: int
    """Convolutions and matrix products."""
    float_layers: int
    """Those of them that compute in float."""
    distilled: bool
    """Whether its weights come from quantization-aware distillation."""
    hurried: bool = False
    """Whether another attempt was left out for lack of time."""

    def is_within(self, largest_distance: float = LARGEST_DISTANCE) -> bool:
        return self.float_score - self.score <= LARGEST_LOSS and self.distance <= largest_distance


def distance(found: Tensor, wanted: Tensor) -> float:
    """The root mean square error, as a share of the spread of `wanted` about each output's own mean."""
    spread = (wanted - wanted.mean(0)).norm()
    return ((found - wanted).norm() / (spread if spread > 0 else wanted.norm().clamp_min(1e-12))).item()


def quantize(
    exporter: Exporter,
    request: ExportRequest,
    folder: Path,
    validate: Callable[[Path], Tensor],
    score: Callable[[Tensor], float],
    last_start: float = math.inf,
) -> Quantized:
    """Write the int8 file beside the float one in `folder`. If no attempt comes close, it is the nearest.

    `validate` gives a file's logits on validation images, and `score` turns those into a percentage. After the time
    `last_start`, no attempt but the first begins.
    """
    wanted, name = validate(folder / exporter.file), str(exporter.int8_file)
    float_score, steps = score(wanted), exporter.weight_steps()
    attempts: dict[Path, Quantized] = {}

    def adapted() -> ExportRequest:
        return replace(request, network=adapted_to_rounding(request.network, request.inputs, steps))

    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        # Calibration alone, then distillation, and then more and more of the first layers in float. Those are the
        # most sensitive, and have few weights.
        for number, share in enumerate((0, *exporter.float_shares)):
            # With all of its arithmetic in float, a file is no faster. That is for when the others are far off.
            if any(each.is_within(LARGEST_DISTANCE * (2 if share == 1 else 1)) for each in attempts.values()):
                break
            if attempts and timer.now() > last_start:
                attempts = {path: replace(each, hurried=True) for path, each in attempts.items()}
                break
            is_distilled = number == 1
            (path := Path(scratch, str(number), name)).parent.mkdir()
            source = request.shared(("adapted", steps), adapted) if is_distilled else request
            layers = exporter.write_int8(source, path, share)
            if not attempts:
                largest = max(
                    _LARGEST_SHARE * exporter.size_mb(folder / exporter.file), exporter.size_mb(path) + _SLACK_MB
                )
            if exporter.size_mb(path) <= largest:
                figure = score(found := validate(path))
                first = next((each.score for each in attempts.values()), figure)
                counts = layers, int(share * layers)
                attempts[path] = Quantized(float_score, first, figure, distance(found, wanted), *counts, is_distilled)

        def rank(each: Quantized) -> tuple[bool, bool, float]:
            return not each.is_within(), not each.is_within(2 * LARGEST_DISTANCE), each.distance

        best = min(attempts, key=lambda path: rank(attempts[path]))
        for file in best.parent.iterdir():
            if file.is_dir():
                remove(folder / file.name)
            file.replace(folder / file.name)
    return attempts[best]
