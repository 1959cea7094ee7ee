"""Images with their labels and the networks' answers drawn over them, for a task that can draw those."""

import colorsys
from collections.abc import Mapping, Sequence

import numpy as np
import torch

from stillroom.core.contracts.task import Task
from stillroom.core.data.store import Split
from stillroom.core.data.transfer import to_view
from stillroom.core.models.network import Network
from stillroom.core.models.taps import evaluating

_EXAMPLES, _GOLDEN_TURN = 5, 0.382


def drawn_examples(
    task: Task, split: Split, networks: Mapping[str, Network], classes: Sequence[str]
) -> tuple[list[dict[str, np.ndarray]], dict[str, str]]:
    """Return a random few images, each drawn once for `truth` and once for each network, and the classes' colours."""
    chosen = np.sort(np.random.default_rng(0).permutation(len(split))[:_EXAMPLES])
    pixels, labels = split.images[chosen], {"truth": list(split.labels[chosen])}
    for role, network in networks.items():
        with evaluating(network):
            found = network(to_view(pixels, torch.device("cpu"))).logits
        labels[role] = [task.answers.as_label(logits, pixels.shape[1:3], network.info.decision) for logits in found]
    colours, rows = _colours(len(classes)), []
    for place, image in enumerate(pixels):
        rgb = image.repeat(3 // image.shape[2], 2)
        rows.append({role: task.answers.draw(rgb, each[place], colours) for role, each in labels.items()})
    counts = np.sum([task.labels.counts(label[None], len(classes)) for each in labels.values() for label in each], 0)
    return rows, {classes[n]: f"#{colours[n].tobytes().hex()}" for n in np.flatnonzero(counts).tolist()}


def _colours(count: int) -> np.ndarray:
    """Return a row of red, green and blue for each class. Neighbours are far apart in hue."""
    shades = [colorsys.hsv_to_rgb(n * _GOLDEN_TURN % 1, 0.9 - 0.3 * (n // 8 % 2), 0.95) for n in range(count)]
    return (255 * np.array(shades)).astype(np.uint8)
