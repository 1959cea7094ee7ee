"""Everything in an export folder but its `model.json`."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from stillroom.core.contracts.outputs import Outputs
from stillroom.core.contracts.task import Task
from stillroom.core.data.store import Data, Images
from stillroom.core.data.transfer import to_view
from stillroom.core.deploy.export import export
from stillroom.core.deploy.quantize import Quantized, quantize
from stillroom.core.errors import StillroomError
from stillroom.core.networks.network import Network

INT8_FILE = "model.int8.onnx"
_CALIBRATION_IMAGES, _MOST_VALIDATION_BYTES, _BATCH = 256, 128 << 20, 32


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


def deliver(network: Network, samples: Samples, task: Task, folder: Path) -> tuple[dict[str, str], Quantized | None]:
    """Why any file was left out, and how the int8 file came out."""
    failures = export(network.deployed, next(inputs(network, samples.validation)), folder)
    if "model.onnx" in failures:
        return failures | {INT8_FILE: "It is made from model.onnx."}, None

    def score(logits: Tensor) -> float:
        return task.scores(Outputs(logits, torch.empty(0)), samples.labels)[task.metric]

    calibration = torch.cat([*inputs(network, samples.train)])
    validation = partial(inputs, network, samples.validation)
    try:
        return failures, quantize(folder / "model.onnx", folder / INT8_FILE, calibration, validation, score)
    except StillroomError as error:
        return failures | {INT8_FILE: str(error)}, None


def inputs(network: Network, images: Images) -> Iterator[Tensor]:
    """Stored images as the network's exports take them, a batch at a time."""
    for start in range(0, images.shape[0], _BATCH):
        pixels = images[np.arange(start, min(start + _BATCH, images.shape[0]))]
        yield network.preprocess(to_view(pixels, torch.device("cpu")))
