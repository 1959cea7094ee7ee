"""What a model plugin is asked for, and what it may answer."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import nn


@dataclass(frozen=True)
class ModelRequest:
    name: str
    """For a family such as `timm:`, the part after the colon."""
    classes: int
    channels: int
    size: tuple[int, int]
    pretrained: bool = False


@dataclass(frozen=True)
class Model:
    """A module, with what cannot be found by running it."""

    module: nn.Module
    maps: tuple[str, ...] | None = None
    """The layers that end its stages, where the usual choice differs from the one that would be found."""
    size: tuple[int, int] | None = None
    """The only input size that it takes."""
    mean: tuple[float, ...] | None = None
    """The normalisation of its published weights."""
    std: tuple[float, ...] | None = None


ModelFactory = Callable[..., nn.Module | Model]
"""Called as `factory(request, **options)`."""
