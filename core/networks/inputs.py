"""Each network's own input size and normalisation."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from stillroom.core.data.augment import luminance
from stillroom.core.errors import StillroomError
from stillroom.core.networks.taps import evaluating

_USUAL_SIDES = (224, 256, 299, 384, 32, 28, 64, 96, 128, 160)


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


def probe_for(module: nn.Module, channels: int, size: tuple[int, int]) -> Tensor:
    """Two fixed random images, on the module's device."""
    images = torch.rand(2, channels, *size, generator=torch.Generator().manual_seed(0))
    return images.to(next(module.parameters(), images).device)


def refusal(module: nn.Module, images: Tensor, error: Exception, where: str) -> StillroomError:
    """The error for a model that failed on `images`. It has a remedy only if one was tried and worked."""

    def takes(channels: int, side: int) -> bool:
        try:
            with evaluating(module):
                module(probe_for(module, channels, (side, side)))
        except Exception:  # The model's own code may raise anything.
            return False
        return True

    _, channels, rows, columns = images.shape
    side = next((side for side in _USUAL_SIDES if (side, side) != (rows, columns) and takes(channels, side)), None)
    remedy = f"\nIt takes {side}x{side}. Set {where}.size to {side}, or to the size it was made for." if side else ""
    if not side and takes(4 - channels, rows):
        remedy = f"\nIt takes {4 - channels} channels. Set data.channels to {4 - channels}."
    cause = f"{type(error).__name__}: {str(error).strip()[-400:]}"
    return StillroomError(f"{where}: the model fails on {channels}x{rows}x{columns} images: {cause}{remedy}")
