"""The host's work on a GPU's batch, beside version 0.1.0's. The meta device stands for the GPU: it computes nothing."""

import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from stillroom.core.data.augment import Augmenter

RELEASE, BATCH, SIDE, TURNS, BATCHES, STEP_SECONDS = "ca72772", 128, 224, 3, 7, 0.05
AUGMENT = {"crop": 0.125, "flip": 0.5, "mixup": 1, "cutmix": 1}


def _augmenter(settings: Any) -> Any:
    images = np.random.default_rng(0).integers(256, size=(4 * BATCH, SIDE, SIDE, 3), dtype=np.uint8)
    return Augmenter(images, len(images), settings(**AUGMENT), 0, torch.device("meta"))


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


def _released(tree: Path) -> float:
    code = "import host; from stillroom.core import settings; host.print_time(settings.AugmentSettings)"
    paths = {"PYTHONPATH": os.pathsep.join(map(str, (tree, Path(__file__).parent)))}
    return float(subprocess.check_output([sys.executable, "-P", "-c", code], env=os.environ | paths))


def print_time(settings: Any) -> None:
    views = _augmenter(settings)
    print(_milliseconds(views(0, _indices(step)) for step in range(BATCHES)))


def host(shared: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    # Imported here, since the release imports this file too.
    from stillroom.core.contracts.augment_settings import AugmentSettings
    from stillroom.core.training.batches import ahead

    views, turns = _augmenter(AugmentSettings), []
    archive = subprocess.check_output(["git", "archive", RELEASE, "stillroom", "core"], cwd=Path(__file__).parents[1])
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        Path(folder, "core").rename(Path(folder, "stillroom", "core"))
        for _ in range(TURNS):
            whole = _milliseconds(views(0, _indices(step)) for step in range(BATCHES))
            fetched = ahead(lambda step: views.fetch(0, _indices(step)), range(BATCHES))
            turns.append((_released(Path(folder)), whole, _milliseconds(map(views.render, fetched), STEP_SECONDS)))
    before, whole, waited = (round(statistics.median(values), 1) for values in zip(*turns, strict=True))
    milliseconds = {"0.1.0": before, "now": whole, "not hidden by the step": waited}
    yield f"{BATCH} images of {SIDE} pixels", {"share": round(whole / before, 2), "milliseconds": milliseconds}
