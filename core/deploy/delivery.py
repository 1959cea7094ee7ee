"""Everything in an export folder but its `model.json`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stillroom.core.contracts.task import Task
from stillroom.core.data.augment import to_view
from stillroom.core.data.store import Data
from stillroom.core.deploy.export import export
from stillroom.core.networks.network import Network

_CALIBRATION_IMAGES, _MOST_VALIDATION_BYTES = 128, 128 << 20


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


def deliver(network: Network, samples: Samples, task: Task, folder: Path) -> dict[str, Any]:
    """Returns `not_exported`, why any file was left out."""
    images = network.preprocess(to_view(samples.validation[:8], torch.device("cpu")))
    return {"not_exported": export(network.deployed, images, folder)}
