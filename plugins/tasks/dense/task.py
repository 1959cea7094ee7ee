"""What the tasks share whose answers have places in the image, as masks and boxes do."""

import colorsys
import math
from collections.abc import Callable, Mapping, Sequence, Set
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from stillroom.core.contracts.outputs import Outputs
from stillroom.core.contracts.task import UNLABELED, Task, Views
from stillroom.core.data.augment import sampling_grid
from stillroom.core.data.store import Split
from stillroom.core.data.transfer import to_view
from stillroom.core.errors import StillroomError
from stillroom.core.models.classifier import Classifier
from stillroom.core.models.inputs import IMAGENET
from stillroom.core.models.network import Network
from stillroom.core.models.source import ModelSource
from stillroom.core.models.taps import evaluating
from stillroom.plugins.tasks.dense.adapter import Adapter, Encoder
from stillroom.plugins.tasks.dense.frozen import Features, Head
from stillroom.plugins.tasks.dense.loading import load_dense
from stillroom.plugins.tasks.dense.network import DenseNetwork

_LARGEST_BATCH = 16
_EXAMPLES, _GOLDEN_TURN = 5, 0.382


def warped(maps: Tensor, views: Views) -> Tensor:
    """Maps of whole images, as their views show them."""
    grid = sampling_grid(views.placement, maps.shape[2], maps.shape[3], maps.device)
    return F.grid_sample(maps.float(), grid, padding_mode="border", align_corners=False)


class DenseTask(Task):
    allows_mixing = scores_training = False
    alone = "labels-only"
    untaught = ("labels-only",)
    stretches = True
    least_classes, labeled_share = 1, 0.5
    largest_side = 320
    usual_scale: tuple[tuple[float, ...], tuple[float, ...]] = IMAGENET
    """The mean and std that a file is given if nothing states them."""
    # Small things need more pixels than a whole image's class does, and the layers that find them are new.
    tuning_epochs, statistics_images = math.inf, 64

    def network(self, source: ModelSource, classifier: Callable[[ModelSource], Classifier]) -> DenseNetwork:
        return load_dense(source, self, classifier)

    def stored_size(self, usual: tuple[int, int]) -> tuple[int, int]:
        return self.input_size(super().stored_size(usual))

    def empty_classes(self, classes: Sequence[str], shown: Set[str]) -> list[str]:
        """A list of classes often comes with annotations that use only some."""
        if not classes:
            raise StillroomError(
                "data.source: no image has a mask or a box. Label some, or name the classes in data.classes for a "
                "teacher that knows them."
            )
        return []

    def describe(self, label: np.ndarray, classes: Sequence[str]) -> list[str]:
        return [classes[number] for number in np.flatnonzero(self.counts(label[None], len(classes))).tolist()]

    def answered(self, outputs: Outputs, card: Mapping[str, Any]) -> list[list[str]]:
        return [[] for _ in outputs.logits]

    def input_size(self, wanted: tuple[int, int]) -> tuple[int, int]:
        """The nearest that its models take."""
        return wanted

    def batch_size(self, usual: int) -> int:
        """Each image holds many examples."""
        return min(_LARGEST_BATCH, usual // 2)

    def least_side(self, labels: np.ndarray) -> float:
        return math.inf

    def strata(self, labels: np.ndarray) -> np.ndarray:
        return np.where(labels[:, 0, 0] == UNLABELED, UNLABELED, 0)

    def completed(self, labels: Tensor, teachers: Sequence[Outputs], weights: Sequence[float]) -> Tensor:
        """An image without a label stays without one, and teaches through the other sources."""
        return labels

    def followed(self, stored: Outputs, views: Views, decision: Mapping[str, Any]) -> Outputs:
        own = stored.rows(views.indices)
        maps = tuple(warped(x, views) for x in own.maps)
        return Outputs(self.moved(own.logits, views, decision), own.embedding, maps)

    def moved(self, logits: Tensor, views: Views, decision: Mapping[str, Any]) -> Tensor:
        """The stored logits of the views' images, as they are for the views."""
        raise NotImplementedError

    def published_classes(self) -> tuple[str, ...]:
        """Those of torchvision's published weights."""
        raise NotImplementedError

    def patch_head(self, features: Features, classes: int) -> Head:
        """For a frozen encoder."""
        raise NotImplementedError

    def adapter(self, module: nn.Module, images: Tensor, classes: int) -> Adapter | None:
        """For a model of this task, whatever its classes. None for any other, such as a classifier."""
        raise NotImplementedError

    def built_on(self, encoder: Encoder, images: Tensor, classes: int, width: int) -> Adapter:
        """The built-in model, whose own layers have `width` channels."""
        raise NotImplementedError

    def as_label(self, logits: Tensor, size: tuple[int, int], decision: Mapping[str, Any]) -> np.ndarray:
        """One image's answer, encoded as labels are."""
        raise NotImplementedError

    def pictured(self, pixels: np.ndarray, label: np.ndarray, colours: np.ndarray) -> np.ndarray:
        """(H, W, 3) pixels with a label drawn over them, in one of `colours` for each class."""
        raise NotImplementedError

    def pictures(
        self, split: Split, networks: Mapping[str, Network], classes: Sequence[str]
    ) -> tuple[list[dict[str, np.ndarray]], dict[str, str]]:
        """A random few, so that they are typical."""
        chosen = np.sort(np.random.default_rng(0).permutation(len(split))[:_EXAMPLES])
        pixels, labels = split.images[chosen], {"truth": list(split.labels[chosen])}
        for role, network in networks.items():
            with evaluating(network):
                found = network(to_view(pixels, torch.device("cpu"))).logits
            labels[role] = [self.as_label(logits, pixels.shape[1:3], network.info.decision) for logits in found]
        shades = (
            colorsys.hsv_to_rgb(n * _GOLDEN_TURN % 1, 0.9 - 0.3 * (n // 8 % 2), 0.95) for n in range(len(classes))
        )
        colours = (255 * np.array([*shades])).astype(np.uint8)
        rows = [
            {
                role: self.pictured(image.repeat(3 // image.shape[2], 2), each[place], colours)
                for role, each in labels.items()
            }
            for place, image in enumerate(pixels)
        ]
        counts = np.sum([self.counts(label[None], len(classes)) for each in labels.values() for label in each], 0)
        return rows, {classes[n]: f"#{colours[n].tobytes().hex()}" for n in np.flatnonzero(counts).tolist()}
