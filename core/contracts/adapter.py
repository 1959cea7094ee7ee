"""The modules that a head on stage maps is given and gives back, such as those of a segmenter or a detector."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

Groups = list[list[int]]
"""For each of the data's classes, these are the model's own classes that stand for it."""
FeatureMaps = Mapping[str, Tensor]
"""These are a frozen model's features by kind, each with a row for each image. `map`, if present, is (N, D, H, W)."""

_COMPACT_CHANNELS, _IMAGES_FOR_AXES = 64, 64


def normalised_map(maps: Tensor) -> Tensor:
    """Bring each place of (N, D, H, W) maps to the same length. A few of a transformer's tokens are far too long."""
    return F.layer_norm(maps.float().movedim(1, -1), maps.shape[1:2]).movedim(-1, 1)


class FeatureExtractor(nn.Module):
    """A classifier without its last layers. It returns a list of its stage maps, shallow to deep."""

    shapes: tuple[tuple[int, int, int], ...]
    """These are the channels, height and width of each map."""
    layers: tuple[str, ...]
    """These are the names of the layers that give the maps."""


class Adapter(nn.Module):
    """Makes one kind of model take a normalised batch and give one tensor. Its `forward` is what is exported."""

    model: nn.Module
    """This holds all the weights, under the keys that they are saved with."""
    classes: int
    heads: tuple[str, ...]
    """These are the names in `model` of the final layers."""
    first_class: int = 0
    """This is the place of class 0 among an anchor's outputs. It is 1 after one for no object, and -1 where a single
    output stands for the second of two classes."""
    extra_outputs: int = 0
    """So many of an anchor's outputs come after those of the classes, as DETR's for no object does."""
    encoder: str
    """This is the name in `model` of the part that has the stages. It is empty for the whole model."""
    stages: tuple[str, ...] | None = None
    """These are the layers that end those stages. With None they are found by running the model."""
    neck: tuple[str, ...] = ()
    """These are the adapter's own names for the layers that give the maps of its neck or decoder."""
    pads_images: bool = False
    """If true, it pads an image to a square itself. A frozen one is then given each file in its own proportions."""
    output_name, wraps_model = "logits", True
    groups: Groups | None = None
    """Stillroom sets this on a finished model that has other classes than the data. Sum their probabilities."""
    own_loss: Callable[[Tensor, Tensor], Tensor] | None = None
    """This is the model's own label loss, if it has one. It is given `scores` in training mode and the targets."""

    @property
    def class_heads(self) -> tuple[str, ...]:
        """These are the `heads` that have an output for each class, or such a run of outputs for each anchor."""
        return self.heads

    def extra_repr(self) -> str:
        """A teacher's cache is named after its `repr` and weights."""
        return f"groups={self.groups}" if self.groups else ""

    def scores(self, images: Tensor) -> Tensor:
        """Return what `forward` does, perhaps at a lower resolution. In training, return what `own_loss` reads."""
        raise NotImplementedError


class FrozenHead(nn.Module):
    """Turns a frozen model's `FeatureMaps` into the task's outputs. It is fitted on features that were stored."""

    def __init__(self, features: FeatureMaps, classes: int) -> None:
        super().__init__()
        self.classes = classes
        width = features["map"].shape[1] if "map" in features else 0
        self.compact = nn.Conv2d(width, min(width, _COMPACT_CHANNELS), 1) if width else None
        """This layer gives the narrow map that a student is taught."""

    def fit(self, features: FeatureMaps, labels: Tensor) -> None:
        """Fit the head. The first images have these labels, and there may be none."""
        raise NotImplementedError

    @torch.no_grad()
    def fit_compact(self, features: FeatureMaps) -> None:
        """Make the compact map the first principal components of the whole one."""
        if self.compact is not None:
            rows = features["map"][:_IMAGES_FOR_AXES].float().movedim(1, -1).flatten(0, 2)
            axes = torch.linalg.eigh(rows.T.cov()).eigenvectors[:, -self.compact.out_channels :].T
            self.compact.load_state_dict({"weight": axes[..., None, None], "bias": -axes @ rows.mean(0)})


class FrozenModel(Adapter):
    """A frozen body under a small head. The body takes normalised images, and gives `FeatureMaps`."""

    model: Any
    heads, encoder, stages = (), "", ()

    def __init__(self, body: nn.Module, head: FrozenHead) -> None:
        super().__init__()
        self.model, self.classes = nn.ModuleDict({"body": body, "head": head}), head.classes
        self.neck = () if head.compact is None else ("model.head.compact",)
        self.eval()

    def run_head(self, features: FeatureMaps) -> tuple[Tensor, Tensor | None]:
        """Return the outputs, and the compact map if there is one."""
        head, features = self.model.head, {kind: x.float() for kind, x in features.items()}
        with torch.autocast(next(iter(features.values())).device.type, enabled=False):
            return head(features), None if head.compact is None else head.compact(features["map"])

    def scores(self, images: Tensor) -> Tensor:
        return self.run_head(self.model.body(images))[0]

    forward = scores
