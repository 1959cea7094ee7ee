"""Each network's own input size and normalisation."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from stillroom.core.data.augment import luminance


@dataclass(frozen=True)
class InputSpec:
    size: tuple[int, int]
    mean: tuple[float, ...]
    """One value for each channel that the network takes."""
    std: tuple[float, ...]

    @property
    def channels(self) -> int:
        return len(self.mean)


class Preprocess(nn.Module):
    """Turns a view, (N, 1 or 3, H, W) in 0..1, into one network's input."""

    mean: Tensor
    std: Tensor

    def __init__(self, spec: InputSpec) -> None:
        super().__init__()
        self.spec = spec
        self.register_buffer("mean", torch.tensor(spec.mean).view(1, -1, 1, 1), persistent=False)
        self.register_buffer("std", torch.tensor(spec.std).view(1, -1, 1, 1), persistent=False)

    def forward(self, view: Tensor) -> Tensor:
        if view.shape[2:] != self.spec.size:
            view = F.interpolate(view, self.spec.size, mode="bilinear", antialias=True)
        if view.shape[1] == 3 and self.spec.channels == 1:
            view = luminance(view)
        return (view - self.mean) / self.std
