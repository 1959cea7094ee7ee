"""Runs an export on image files."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from stillroom.core.data.decode import BadImageError, image_files, network_input, upright_size
from stillroom.core.errors import StillroomError
from stillroom.core.models.card import read_card
from stillroom.core.models.onnx_files import open_session
from stillroom.core.registry import Registry

_BATCH, _BATCH_PIXELS = 32, 4 * 320 * 320


@dataclass(frozen=True)
class Prediction:
    path: str
    problem: str | None = None
    rows: Sequence[Mapping[str, Any]] = ()
    """Its rows of the task's table."""

    @property
    def label(self) -> str | None:
        return self.rows[0].get("class") if self.rows else None


def predict(
    export: Path,
    places: Sequence[Path],
    registry: Registry | None = None,
    int8: bool = False,
    out: Path = Path("masks"),
    threshold: float | None = None,
) -> Iterator[Prediction]:
    """`out` is the folder for answers that are files. `threshold` takes the place of a detector's own."""
    card = read_card(export)
    if threshold is not None:
        if "threshold" not in card["decision"]:
            raise StillroomError(f"--threshold: it is for detectors, and {export} is a model for {card['task']}.")
        card["decision"]["threshold"] = threshold
    files, task = _files(places), (registry or Registry()).task(card["task"])
    model = _load(export / ("model.int8.onnx" if int8 else "model.onnx"))
    paths, batch = list(files), min(_BATCH, max(1, _BATCH_PIXELS // math.prod(card["size"])))
    for start in range(0, len(paths), batch):
        inputs = []
        for file in paths[start : start + batch]:
            try:
                inputs.append((file, network_input(file, card)))
            except BadImageError as error:
                yield Prediction(file, problem=str(error))
        if not inputs:
            continue
        sizes = {"sizes": [upright_size(file) for file, _ in inputs]} if card["stretch"] else {}
        answers = task.answers(model(np.stack([x for _, x in inputs])), card | sizes)
        for (file, _), answer in zip(inputs, answers, strict=True):
            yield Prediction(file, rows=task.rows(answer, card, out / files[file]))


def _files(places: Sequence[Path]) -> dict[str, Path]:
    """Each image, with a name of its own for its answer: its path within the folder that was named."""
    files: dict[str, Path] = {}
    taken: set[str] = set()
    for place in places:
        found = list(image_files(place)) if place.is_dir() else [str(place)]
        if not place.exists() or not found:
            raise StillroomError(f"There is no image at {place}.")
        for file in found:
            stem = Path(file).relative_to(place if place.is_dir() else place.parent).with_suffix("")
            names = (f"{stem}-{number}" if number > 1 else str(stem) for number in itertools.count(1))
            files[file] = Path(name := next(name for name in names if name.casefold() not in taken))
            taken.add(name.casefold())
    return files


def _load(path: Path) -> Callable[[np.ndarray], np.ndarray]:
    if not path.is_file():
        raise StillroomError(f"{path.parent} has no {path.name}. The run's report says if it could not be written.")
    try:
        session = open_session(path)
    except Exception as error:  # onnxruntime's errors share no base class.
        raise StillroomError(f"{path} is damaged: {error}") from None
    return lambda batch: session.run(None, {"images": batch})[0]
