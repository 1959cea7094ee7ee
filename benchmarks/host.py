"""The CPU's work on a GPU's batch. The meta device stands in for the GPU: it computes nothing."""

import statistics
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from stillroom.core.contracts.augment_settings import AugmentSettings
from stillroom.core.data.augment import Augmenter
from stillroom.core.training.batches import ahead

BATCH, SIDE, TURNS, BATCHES, STEP_SECONDS = 128, 224, 3, 7, 0.05
AUGMENT = AugmentSettings(crop=0.125, flip=0.5, mixup=1, cutmix=1)


def _milliseconds(batches: Iterator[Any], step: float = 0) -> float:
    """The median wait for a batch."""
    waits = []
    for _ in range(BATCHES):
        started = time.perf_counter()
        next(batches)
        waits.append(1000 * (time.perf_counter() - started))
        time.sleep(step)
    return statistics.median(waits)


def _indices(step: int) -> np.ndarray:
    return np.random.default_rng(step).permutation(4 * BATCH)[:BATCH]


def host(shared: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    images = np.random.default_rng(0).integers(256, size=(4 * BATCH, SIDE, SIDE, 3), dtype=np.uint8)
    views, turns = Augmenter(images, len(images), AUGMENT, 0, torch.device("meta")), []
    for _ in range(TURNS):
        whole = _milliseconds(views(0, _indices(step)) for step in range(BATCHES))
        fetched = ahead(lambda step: views.fetch(0, _indices(step)), range(BATCHES))
        turns.append((whole, _milliseconds(map(views.render, fetched), STEP_SECONDS)))
    whole, waited = (round(statistics.median(values), 1) for values in zip(*turns, strict=True))
    yield f"{BATCH} images of {SIDE} pixels", {"milliseconds": {"in all": whole, "not hidden by the step": waited}}
