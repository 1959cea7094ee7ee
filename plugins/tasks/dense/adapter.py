"""What makes a segmenter or a detector of any library fit the loop."""

from collections.abc import Callable

from torch import Tensor, nn


class Encoder(nn.Module):
    """A classifier without its head. It returns its stage maps, shallow to deep."""

    shapes: tuple[tuple[int, int, int], ...]
    layers: tuple[str, ...]
    """The names of the layers that give them."""


class Adapter(nn.Module):
    """Makes one kind of model take a normalised batch and give one tensor. Its `forward` is what is exported."""

    model: nn.Module
    """It holds all the weights, under the keys that they are saved with."""
    classes: int
    heads: tuple[str, ...]
    """The names in `model` of the final layers."""
    encoder: str
    """The name in `model` of the part that has the stages, or empty for the whole."""
    stages: tuple[str, ...] | None = None
    """The layers that end those stages, if they are known."""
    neck: tuple[str, ...] = ()
    """The adapter's own names for the layers that give the maps of its neck or decoder."""
    output_name, wraps_model = "logits", True
    own_loss: Callable[[Tensor, Tensor], Tensor] | None = None
    """The model's own label loss, from `scores` in training mode and the targets."""

    def scores(self, images: Tensor) -> Tensor:
        """As `forward`, but perhaps at a lower resolution; or in training mode, what `own_loss` reads."""
        raise NotImplementedError
