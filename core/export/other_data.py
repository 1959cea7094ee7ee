"""An export on images that it was not made with: to score it, or to calibrate another target's int8."""

import itertools
import logging
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from stillroom.core.contracts.data_settings import DataSettings
from stillroom.core.contracts.dataset import Part
from stillroom.core.data.decode import BadImageError, model_pixels
from stillroom.core.data.labels import class_numbers, names_in, spelling
from stillroom.core.data.sources import open_collection
from stillroom.core.errors import StillroomError, did_you_mean, some
from stillroom.core.export.exported_model import ExportedModel
from stillroom.core.export.latency import wall_times
from stillroom.core.export.samples import CALIBRATION_IMAGES, Samples, condensed
from stillroom.core.registry import Registry

log = logging.getLogger(__name__)


def score_export(model: ExportedModel, source: Path, registry: Registry) -> dict[str, Any]:
    """On the labelled images of `source`. Where it has splits, on the test split, or else on validation."""
    card, task = model.card, model.task
    collection = open_collection(source, DataSettings(source=str(source), task=card["task"]), registry, "DATA")
    shown = {name: [x is not None for x in part.labels] for name, part in collection.splits.items()}
    split = next((name for name in ("test", "validation", "train") if any(shown.get(name, ()))), None)
    if split is None:
        raise StillroomError(f"No image in {source} has a label. For its answers alone, use: stillroom predict")
    part, wanted = collection.splits[split], np.array(shown[split])
    if len(collection.splits) > 1:
        log.info("Scoring the %s split of %s.", split, source)
    for line in [*collection.left_out, *[f"Left out {(~wanted).sum():,} unlabelled image(s)."] * (not wanted.all())]:
        log.warning("%s", line)
    given = list(itertools.compress(part.labels, wanted))
    numbers = _class_numbers(names_in(given, task), card["classes"], source)
    size = tuple(card["stored_size"] or card["size"])
    labels, images = (
        torch.from_numpy(task.placed(given, numbers, len(card["classes"]), size)),
        _pixels(part, wanted, card),
    )
    batches = iter(lambda: list(itertools.islice(images, model.batch)), [])
    outputs = condensed((torch.from_numpy(model.logits(np.stack(batch))) for batch in batches), labels, task)
    scores = {key: value for key, value in task.scores(outputs, labels).items() if key in task.titles}
    latency = wall_times({"model": model.timed_call()})["model"]
    return scores | {"images": len(labels), "size_mb": model.size_mb, "latency_ms": latency}


def _class_numbers(names: set[str], classes: list[str], source: Path) -> dict[str, int]:
    if unknown := sorted(name for name in names if spelling(name) not in map(spelling, classes)):
        raise StillroomError(
            f"{source} has the class {some(unknown)}, which the model lacks. {did_you_mean(unknown[0], classes)}"
        )
    return class_numbers(names, classes)


def calibration_samples(source: Path, card: Mapping[str, Any], registry: Registry) -> Samples:
    """Random training images, and others to check the result on. Labels are not read, nor is a test split."""
    splits = open_collection(source, DataSettings(unlabeled=source), registry, "--data").splits
    generator = np.random.default_rng(0)

    def drawn(part: Part, count: int) -> np.ndarray:
        wanted = generator.permutation(len(part.labels)) < count
        return generator.permutation(np.stack([*_pixels(part, wanted, card)]))

    if "validation" in splits and splits["validation"].labels:
        return Samples(drawn(splits["train"], CALIBRATION_IMAGES), drawn(splits["validation"], CALIBRATION_IMAGES))
    if len(images := drawn(splits["train"], 2 * CALIBRATION_IMAGES)) < 4:
        raise StillroomError(
            f"--data: {source} has {len(images)} image(s). int8 needs 4, and a few hundred are better."
        )
    return Samples(images[: len(images) // 2], images[len(images) // 2 :])


def _pixels(part: Part, wanted: np.ndarray, card: Mapping[str, Any]) -> Iterator[np.ndarray]:
    for index, raw in itertools.compress(enumerate(part.images()), wanted):
        try:
            yield model_pixels(raw, card)
        except BadImageError as error:
            name = part.names[index] if part.names else raw if isinstance(raw, str | Path) else f"image {index + 1}"
            raise StillroomError(f"Cannot read {name}: {error}.") from None
