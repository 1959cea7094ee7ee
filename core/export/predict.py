"""Runs an export on image files."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from stillroom.core.data.decode import BadImageError, image_files, model_pixels, upright_size
from stillroom.core.errors import StillroomError
from stillroom.core.export.opening import open_export
from stillroom.core.export.predict_script import named_files
from stillroom.core.registry import Registry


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
    target: str | None = None,
    abstain: bool = False,
) -> Iterator[Prediction]:
    """`out` is the folder for answers that are files. `threshold` replaces a detector's, or the one to abstain by."""
    if threshold is not None and not 0 <= threshold <= 1:
        raise StillroomError(f"--threshold: it is a probability from 0 to 1, and not {threshold:g}.")
    model = open_export(export, registry or Registry(), target, int8)
    card = model.card
    if abstain:
        model.allow_abstaining(threshold)
    elif threshold is not None:
        if "threshold" not in card["decision"]:
            remedy = " Add --abstain to leave images under it unanswered." * ("abstain_below" in card["decision"])
            raise StillroomError(
                f"--threshold: it is for detectors, and {export} is a model for {card['task']}.{remedy}"
            )
        card["decision"]["threshold"] = threshold
    try:
        paths = list(files := named_files(places, image_files))
    except FileNotFoundError as error:
        raise StillroomError(str(error)) from None
    for start in range(0, len(paths), model.batch):
        pixels = {}
        for file in paths[start : start + model.batch]:
            try:
                pixels[file] = model_pixels(file, card)
            except BadImageError as error:
                yield Prediction(file, problem=str(error))
        answers = model.answers([*pixels.values()], [*map(upright_size, pixels)]) if pixels else []
        for file, answer in zip(pixels, answers, strict=True):
            yield Prediction(file, rows=model.task.answers.rows(answer, card, out / files[file]))
