"""Classifies image files with an export."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stillroom.core.data.decode import BadImageError, image_files, network_input
from stillroom.core.errors import StillroomError
from stillroom.core.networks.description import read_card
from stillroom.core.networks.onnx_files import open_session
from stillroom.core.registry import Registry

_BATCH = 32


@dataclass(frozen=True)
class Prediction:
    path: str
    answers: Sequence[tuple[str, float]] = ()
    """Classes with their probabilities: one, or under a task with several labels any number."""
    problem: str | None = None

    @property
    def label(self) -> str | None:
        return self.answers[0][0] if self.answers else None


def predict(
    export: Path, places: Sequence[Path], registry: Registry | None = None, int8: bool = False
) -> Iterator[Prediction]:
    card = read_card(export)
    files: list[str] = []
    for place in places:
        found = list(image_files(place)) if place.is_dir() else [str(place)]
        if not place.exists() or not found:
            raise StillroomError(f"There is no image at {place}.")
        files += found
    task, model = (
        (registry or Registry()).task(card["task"]),
        _load(export / ("model.int8.onnx" if int8 else "model.onnx")),
    )
    for start in range(0, len(files), _BATCH):
        inputs = []
        for file in files[start : start + _BATCH]:
            try:
                inputs.append((file, network_input(file, card)))
            except BadImageError as error:
                yield Prediction(file, problem=str(error))
        if inputs:
            answers = task.answers(model(np.stack([x for _, x in inputs])), card)
            for (file, _), answer in zip(inputs, answers, strict=True):
                yield Prediction(file, answer if isinstance(answer, list) else [answer])


def _load(path: Path) -> Callable[[np.ndarray], np.ndarray]:
    if not path.is_file():
        raise StillroomError(f"{path.parent} has no {path.name}. The run's report says if it could not be written.")
    try:
        session = open_session(path)
    except Exception as error:  # onnxruntime's errors share no base class.
        raise StillroomError(f"{path} is damaged: {error}") from None
    return lambda batch: session.run(None, {"images": batch})[0]
