"""One model file of an export, opened in its runtime."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from stillroom.core.contracts.exporter import Exporter
from stillroom.core.data.decode import normalised
from stillroom.core.data.store import Images
from stillroom.core.errors import StillroomError
from stillroom.core.export.onnx_forms import StandardOnnx
from stillroom.core.export.predict_script import as_logits
from stillroom.core.models.card import read_card
from stillroom.core.models.onnx_files import open_session
from stillroom.core.registry import Registry

_BATCH, _BATCH_PIXELS = 32, 4 * 320 * 320


class ExportedModel:
    """Without a `target` it is `model.onnx` or `model.int8.onnx`."""

    def __init__(self, export: Path, registry: Registry, target: str | None = None, int8: bool = False) -> None:
        self.export, self.card, self._target = export, read_card(export), target
        self.task = registry.task(self.card["task"])
        self.batch = min(_BATCH, max(1, _BATCH_PIXELS // math.prod(self.card["size"])))
        self._exporter: Exporter = registry.get("exporters", target, "target")() if target else StandardOnnx()
        self.path = _model_file(export, target, self._exporter, int8)
        self.size_mb = self._exporter.size_mb(self.path)
        self._run = self._load(torch.get_num_threads())

    def allow_abstaining(self, threshold: float | None = None) -> None:
        """From now on an image gets no class if the likeliest is under `threshold`, or else under the card's."""
        if not self.task.labels.is_exclusive:
            raise StillroomError(
                f"This export is for {self.card['task']}, and only a classifier with one class for each image abstains."
            )
        if threshold is None and "abstain_below" not in self.card["decision"]:
            raise StillroomError(
                "This export has no threshold to abstain by: it had no validation images to set one on, or is older "
                "than Stillroom 0.2. Give one to `stillroom predict --abstain` with --threshold."
            )
        self.card["abstains"] = True
        if threshold is not None:
            self.card["decision"]["abstain_below"] = threshold

    def logits(self, pixels: np.ndarray) -> np.ndarray:
        """`pixels` are (N, H, W, 3), as `model_pixels` makes them."""
        if self._target:
            return as_logits(np.stack([*map(self._run, pixels)]), self.task.answers.activation)
        return self._run(normalised(pixels, self.card))

    def each_logits(self, pixels: Images) -> Iterator[np.ndarray]:
        for start in range(0, len(pixels), self.batch):
            yield self.logits(pixels[np.arange(start, min(start + self.batch, len(pixels)))])

    def answers(self, pixels: Sequence[np.ndarray], sizes: Sequence[tuple[int, int]]) -> list[Any]:
        """`sizes` are those of the original images."""
        return self.task.answers.decode(self.logits(np.stack(pixels)), self.card | {"sizes": sizes})

    def timed_call(self) -> Callable[[], object]:
        """Runs it on one image, on one thread."""
        pixels = np.random.default_rng(0).integers(256, size=(*self.card["size"], 3), dtype=np.uint8)
        return partial(self._load(1), pixels if self._target else normalised(pixels[None], self.card))

    def _load(self, threads: int) -> Callable[[np.ndarray], np.ndarray]:
        try:
            if self._target:
                return self._exporter.load(self.path, threads)
            session = open_session(self.path, threads)
        except ImportError as error:
            raise StillroomError(f"{self._target} {self._exporter.missing() or f'cannot start: {error}'}") from None
        except Exception as error:  # The runtimes' errors share no base class.
            raise StillroomError(f"{self.path} is damaged: {error!s:.300}") from None
        return lambda batch: session.run(None, {"images": np.ascontiguousarray(batch)})[0]


def _model_file(export: Path, target: str | None, exporter: Exporter, int8: bool) -> Path:
    folder, name = export / (target or ""), exporter.int8_file if int8 else exporter.file
    add = f"stillroom export {export} --to {target}" + " --data IMAGES" * int8
    if name is None:
        raise StillroomError(f"The target {target} has no int8 form.")
    if not (folder / name).exists():
        remedy = f"Add it with: {add}" if target else "The run's report says if it could not be written."
        raise StillroomError(f"{export} has no {(folder / name).relative_to(export).as_posix()}. {remedy}")
    if target and not exporter.runs_here():
        raise StillroomError(f"The target {target} cannot be run on this machine. {folder / 'README.md'} says where.")
    return folder / name
