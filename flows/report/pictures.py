"""Test images with the truth drawn over them, beside the teacher's answer and the student's."""

import colorsys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from stillroom.core.contracts.dense import DenseTask
from stillroom.core.data.store import Split
from stillroom.core.data.transfer import to_view
from stillroom.core.models.network import Network
from stillroom.core.models.taps import evaluating
from stillroom.flows.report.mistakes import data_url

_EXAMPLES, _SIDE, _GOLDEN_TURN = 5, 320, 0.382


@dataclass(frozen=True)
class Pictures:
    rows: list[dict[str, str]]
    """For each image, a picture by its title."""
    legend: dict[str, str]
    """The colour of each class that the pictures show."""


def side_by_side(
    task: DenseTask, test: Split, networks: Mapping[str, tuple[Network, Mapping[str, Any]]], classes: Sequence[str]
) -> Pictures:
    """A random few, so that they are typical. Each network comes with its decision."""
    chosen = np.sort(np.random.default_rng(0).permutation(len(test))[:_EXAMPLES])
    pixels, labels = test.images[chosen], {"truth": list(test.labels[chosen])}
    for role, (network, decision) in networks.items():
        with evaluating(network):
            found = network(to_view(pixels, torch.device("cpu"))).logits
        labels[role] = [task.as_label(logits, pixels.shape[1:3], decision) for logits in found]
    shades = (colorsys.hsv_to_rgb(n * _GOLDEN_TURN % 1, 0.9 - 0.3 * (n // 8 % 2), 0.95) for n in range(len(classes)))
    colours = (255 * np.array([*shades])).astype(np.uint8)
    rows = [
        {
            role: data_url(task.pictured(image.repeat(3 // image.shape[2], 2), each[place], colours), _SIDE)
            for role, each in labels.items()
        }
        for place, image in enumerate(pixels)
    ]
    counts = np.sum([task.counts(label[None], len(classes)) for each in labels.values() for label in each], 0)
    return Pictures(rows, {classes[n]: f"#{colours[n].tobytes().hex()}" for n in np.flatnonzero(counts).tolist()})
