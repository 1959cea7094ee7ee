"""Classifies image files with an export."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stillroom.core.data.decode import BadImageError, image_files, network_input
from stillroom.core.errors import StillroomError
from stillroom.core.networks.description import read_card

_BATCH = 32


@dataclass(frozen=True)
class Prediction:
    path: str
    label: str | None = None
    probability: float | None = None
    problem: str | None = None


def predict(export: Path, places: Sequence[Path]) -> Iterator[Prediction]:
    card = read_card(export)
    files: list[str] = []
    for place in places:
        found = list(image_files(place)) if place.is_dir() else [str(place)]
        if not place.exists() or not found:
            raise StillroomError(f"There is no image at {place}.")
        files += found
    model = _load(export)
    for start in range(0, len(files), _BATCH):
        inputs = []
        for file in files[start : start + _BATCH]:
            try:
                inputs.append((file, network_input(file, card)))
            except BadImageError as error:
                yield Prediction(file, problem=str(error))
        if inputs:
            for (file, _), logits in zip(inputs, model(np.stack([x for _, x in inputs])), strict=True):
                yield Prediction(file, card["classes"][logits.argmax()], float(1 / np.exp(logits - logits.max()).sum()))


def _load(export: Path) -> Callable[[np.ndarray], np.ndarray]:
    import onnxruntime

    path = export / "model.onnx"
    if not path.is_file():
        raise StillroomError(f"{export} has no model.onnx. The run's report says if it could not be written.")
    try:
        session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    except Exception as error:  # onnxruntime's errors share no base class.
        raise StillroomError(f"{path} is damaged: {error}") from None
    return lambda batch: session.run(None, {"images": batch})[0]
