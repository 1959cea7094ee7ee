"""Each network's own input size and normalisation."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from stillroom.core.contracts.model import InputSpec
from stillroom.core.data.colour import luminance
from stillroom.core.errors import StillroomError
from stillroom.core.models.taps import evaluating

USUAL_SIDES = (224, 256, 299, 384, 32, 28, 64, 96, 128, 160)


class RefusedInputError(StillroomError):
    """The model fails on the images that it was given."""


@dataclass(frozen=True)
class DataSpec:
    """What the data asks of a network."""

    classes: int
    """This is the number of classes. 0 leaves it to the network's weights."""
    size: tuple[int, int]
    mean: tuple[float, ...]
    std: tuple[float, ...]
    names: tuple[str, ...] = ()
    """The data's classes."""
    task: str = "classification"
    is_measured: bool = False
    """`mean` and `std` are those of the images, and not the user's choice."""
    is_ready: bool = False
    """The images are a Dataset's tensors, which are normalised only where the settings say so."""
    pixel_range: tuple[float, float] | None = None
    descriptions: tuple[tuple[str, Sequence[str]], ...] = ()
    """Other words for some of the classes."""
    is_stretched: bool = False
    """Whether images of other proportions were stretched to `size`, and not cropped."""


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
            shrinks = view.shape[2] > self.spec.size[0] or view.shape[3] > self.spec.size[1]
            view = F.interpolate(view, self.spec.size, mode="bilinear", antialias=shrinks)
        return self.normalised(view)

    def normalised(self, view: Tensor) -> Tensor:
        if view.shape[1] == 3 and self.spec.channels == 1:
            view = luminance(view)
        mean, std = self.mean, self.std
        if view.is_cpu and view.stride(1) == 1:  # Whole rows go five times as fast as a pixel's three values.
            mean, std = (x.flatten().repeat(1, 1, view.shape[3], 1).permute(0, 3, 1, 2) for x in (mean, std))
        return (view - mean).div_(std)


def per_channel(values: tuple[float, ...], channels: int, where: str) -> tuple[float, ...]:
    if len(values) not in (1, 3):
        raise StillroomError(f"{where}: give 1 value or 3, not {len(values)}.")
    return values if len(values) == channels else (sum(values) / len(values),) * channels


def with_longer_side(size: tuple[int, int], side: int) -> tuple[int, int]:
    height, width = (max(1, round(each * side / max(size))) for each in size)
    return height, width


def rounded_to_patch(size: tuple[int, int], patch: int) -> tuple[int, int]:
    return patch * max(1, round(size[0] / patch)), patch * max(1, round(size[1] / patch))


def probe_for(module: nn.Module, channels: int, size: tuple[int, int]) -> Tensor:
    """Return two fixed random images, on the module's device."""
    images = torch.rand(2, channels, *size, generator=torch.Generator().manual_seed(0))
    return images.to(next(module.parameters(), images).device)


def takes(module: nn.Module, channels: int, size: tuple[int, int]) -> bool:
    try:
        with evaluating(module):
            module(probe_for(module, channels, size))
    except Exception:  # The model's own code may raise anything.
        return False
    return True


def refusal(module: nn.Module, images: Tensor, error: Exception, where: str) -> RefusedInputError:
    """Return the error for a model that failed on `images`. It has a remedy only if one was tried and worked."""
    _, channels, rows, columns = images.shape
    cause = f"{type(error).__name__}: {str(error).strip()[-400:]}"
    if takes(module, channels, (rows, columns)):
        return RefusedInputError(f"{where}: the model runs, but its layers cannot be watched: {cause}")
    side = next((side for side in USUAL_SIDES if takes(module, channels, (side, side))), None)
    remedy = f"\nIt takes {side}x{side}. Set {where}.size to {side}, or to the size it was made for." if side else ""
    if not side and takes(module, 4 - channels, (rows, columns)):
        remedy = f"\nIt takes {4 - channels} channels. Set data.channels to {4 - channels}."
    return RefusedInputError(f"{where}: the model fails on {channels}x{rows}x{columns} images: {cause}{remedy}")
