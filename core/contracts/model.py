"""What a model plugin is asked for, and what it may answer."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, nn


@dataclass(frozen=True)
class ModelRequest:
    name: str
    """For a family such as `timm:`, the part after the colon."""
    classes: int
    channels: int
    size: tuple[int, int]
    pretrained: bool = False
    has_weights: bool = False
    """The user's weights file will be loaded into it."""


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
    published_size: tuple[int, int] | None = None
    """The input size of its published weights."""
    names: tuple[str, ...] = ()
    """The classes of the published weights that it was given."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """Options, as plain data, with which the factory builds this very architecture when no weights are asked for."""
    is_pretrained: bool = False
    """It comes with trained weights, though none were asked for."""
    is_backbone: bool = False
    """It gives features, and needs a classifier on top."""
    dropped: tuple[str, ...] = ()
    """Layers that it was built without, though a checkpoint may hold them."""
    weights: Mapping[str, Tensor] | None = None
    """For a segmenter or a detector: published weights, to be loaded into it as far as its classes allow."""


ModelFactory = Callable[..., nn.Module | Model]
"""Called as `factory(request, **options)`."""
