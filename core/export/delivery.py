"""Everything in an export folder but its `model.json`."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from stillroom.core.contracts.outputs import Outputs
from stillroom.core.contracts.task import Task
from stillroom.core.data.store import Data, Images, Split
from stillroom.core.data.transfer import to_view
from stillroom.core.errors import StillroomError
from stillroom.core.export.formats import export
from stillroom.core.export.quantize import Quantized
from stillroom.core.models.network import Network
from stillroom.core.models.onnx_files import each_logits
from stillroom.core.registry import Registry

INT8_FILE = "model.int8.onnx"
_CALIBRATION_IMAGES, _MOST_VALIDATION_BYTES, _BATCH = 256, 128 << 20, 32
_FEWEST_IMAGES, _MOST_OUTPUT_BYTES, _CALIBRATION_PIXELS = 8, 128 << 20, 256 * 96 * 96


@dataclass(frozen=True)
class Samples:
    """Stored images that an export is checked and calibrated on. They are copies, and outlive the store."""

    train: np.ndarray
    validation: np.ndarray
    labels: Tensor

    @classmethod
    def of(cls, data: Data, labels: Tensor) -> "Samples":
        train = np.array(data.train.images[np.random.default_rng(0).permutation(len(data.train))[:_CALIBRATION_IMAGES]])
        count = min(len(labels), max(_CALIBRATION_IMAGES, _MOST_VALIDATION_BYTES // train[0].nbytes))
        return cls(train, np.array(data.validation.images[np.arange(count)]), labels[:count])


def deliver(
    network: Network, samples: Samples, task: Task, folder: Path, registry: Registry, targets: Sequence[str] = ()
) -> tuple[dict[str, str], Quantized | None]:
    """Why any file was left out, and how the int8 file came out."""
    failures = export(network.deployed, next(inputs(network, samples.validation)), folder, registry, targets)
    if "model.onnx" in failures:
        return failures | {INT8_FILE: "It is made from model.onnx."}, None

    # A segmenter's logits are far larger than its images, and the attempts hold those of all that are scored.
    with torch.no_grad():
        output_bytes = network.deployed(network.preprocess(network.probe()))[0].nbytes
    held = samples.validation[: max(_FEWEST_IMAGES, _MOST_OUTPUT_BYTES // output_bytes)]
    labels = samples.labels[: len(held)]

    def score(logits: Tensor) -> float:
        return task.scores(_condensed(logits.split(_BATCH), labels, task), labels)[task.metric]

    count = max(_FEWEST_IMAGES, _CALIBRATION_PIXELS // math.prod(network.spec.size))
    calibration = torch.cat([*inputs(network, samples.train[: count if network.shapes.scores else None])])
    validation, quantize = partial(inputs, network, held), registry.table("exporters")["model.onnx"].quantize
    try:
        return failures, quantize(folder / "model.onnx", folder / INT8_FILE, calibration, validation, score)
    except StillroomError as error:
        return failures | {INT8_FILE: str(error)}, None


def file_outputs(file: Path, network: Network, split: Split, task: Task) -> Outputs:
    """Those of one of `network`'s ONNX files, as `task` keeps them."""
    return _condensed(each_logits(file, inputs(network, split.images)), torch.from_numpy(split.labels), task)


def _condensed(batches: Iterable[Tensor], labels: Tensor, task: Task) -> Outputs:
    return Outputs(torch.cat([*map(task.condensed, batches, labels.split(_BATCH))]), torch.empty(0))


def inputs(network: Network, images: Images) -> Iterator[Tensor]:
    """Stored images as the network's exports take them, a batch at a time."""
    for start in range(0, images.shape[0], _BATCH):
        pixels = images[np.arange(start, min(start + _BATCH, images.shape[0]))]
        yield network.preprocess(to_view(pixels, torch.device("cpu")))
