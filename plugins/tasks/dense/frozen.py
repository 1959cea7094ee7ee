"""A frozen model with a small head, which is fitted on the features that were stored for each image."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from stillroom.plugins.tasks.dense.adapter import Adapter

Features = Mapping[str, Tensor]
"""Each with a row for each image. `map`, if it is there, is (N, D, H, W)."""
_COMPACT_CHANNELS, _IMAGES_FOR_AXES = 64, 64


def normalised(maps: Tensor) -> Tensor:
    """Each place to the same length. A few of a transformer's tokens are far too long."""
    return F.layer_norm(maps.float().movedim(1, -1), maps.shape[1:2]).movedim(-1, 1)


class Head(nn.Module):
    """From a frozen model's features to the task's outputs."""

    def __init__(self, features: Features, classes: int) -> None:
        super().__init__()
        self.classes, width = classes, features["map"].shape[1] if "map" in features else 0
        self.compact = nn.Conv2d(width, min(width, _COMPACT_CHANNELS), 1) if width else None
        """What a student is taught of the map."""

    def fit(self, features: Features, labels: Tensor) -> None:
        """The first images have these labels. There may be none."""
        raise NotImplementedError

    @torch.no_grad()
    def fit_axes(self, features: Features) -> None:
        """The compact map is the first principal components."""
        if self.compact is not None:
            rows = features["map"][:_IMAGES_FOR_AXES].float().movedim(1, -1).flatten(0, 2)
            axes = torch.linalg.eigh(rows.T.cov()).eigenvectors[:, -self.compact.out_channels :].T
            self.compact.load_state_dict({"weight": axes[..., None, None], "bias": -axes @ rows.mean(0)})


class Frozen(Adapter):
    """`body` takes normalised images, and gives `Features`."""

    model: Any
    heads, encoder, stages = (), "", ()

    def __init__(self, body: nn.Module, head: Head) -> None:
        super().__init__()
        self.model, self.classes = nn.ModuleDict({"body": body, "head": head}), head.classes
        self.neck = () if head.compact is None else ("model.head.compact",)
        self.eval()

    def answer(self, features: Features) -> tuple[Tensor, Tensor | None]:
        """The outputs, and the compact map."""
        head, features = self.model.head, {kind: x.float() for kind, x in features.items()}
        with torch.autocast(next(iter(features.values())).device.type, enabled=False):
            return head(features), None if head.compact is None else head.compact(features["map"])

    def scores(self, images: Tensor) -> Tensor:
        return self.answer(self.model.body(images))[0]

    forward = scores
