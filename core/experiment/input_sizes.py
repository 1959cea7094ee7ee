"""The student's input sizes that a time plan chooses among."""

import math
from typing import Any

from stillroom.core.models.inputs import rounded_to_patch, takes
from stillroom.core.models.network import Network
from stillroom.core.training.job import Job

Size = tuple[int, int] | None
"""None leaves the student's size as it is."""

_USUAL_SIDE = 128
_SIDES, _MOST_ENLARGED = (224, 192, 160, 128, 96, 64), 4
_DEEPEST_STRIDE = 32
_VIEWS_FOR_THE_USUAL_SIDE, _EPOCHS_FOR_ANY_SIDE = 8_000, 40
_MOST_DEMANDING_SIDE = 120
"""A pretrained classifier needs no more views at a larger side, since its features were made for large images."""


def side_of(size: Size) -> float:
    return math.sqrt(math.prod(size)) if size else _USUAL_SIDE


def nearest_usual(sizes: list[Size]) -> Any:
    return min(sizes, key=lambda size: abs(side_of(size) - _USUAL_SIDE))


def in_pixels(size: tuple[int, int]) -> str:
    return f"{size[0]}x{size[1]} pixels"


def epochs_needed(size: Size, job: Job, is_pretrained_classifier: bool) -> float:
    """Returns the epochs from which `size` gives a better student than the next smaller one does in the same time.

    The views that a size needs grow with the cube of its side. Features that fit the classes already, and so get a low
    rate, need down to half as many.
    """
    side = job.settings.view_scale * side_of(size)
    if is_pretrained_classifier:
        side = min(side, _MOST_DEMANDING_SIDE)
    ratio = side / _USUAL_SIDE
    views = _VIEWS_FOR_THE_USUAL_SIDE * min(1, 2 * job.settings.lr_scale) * ratio**3
    return min(max(views / job.images, 2 * ratio**2), _EPOCHS_FOR_ANY_SIDE)


def input_sizes(network: Network, stored: tuple[int, int], least_side: float) -> list[Size]:
    """In the stored proportions, the largest first. Empty if there is no choice."""
    sizes = _for_classes(network, stored) if network.can_rescale else _for_places(network, stored, least_side)
    taken: list[Size] = [size for size in dict.fromkeys(sizes) if takes(network.module, network.spec.channels, size)]
    return [] if taken == [network.spec.size] else taken


def _for_classes(network: Network, stored: tuple[int, int]) -> list[Any]:
    """Published weights were made for large images, so for them small ones are enlarged."""
    top = own = side_of(stored)
    if network.info.is_pretrained and network.info.published_size:
        top = min(side_of(network.info.published_size), max(own, min(_USUAL_SIDE, _MOST_ENLARGED * own)))
    scaled = [tuple(max(16, 16 * round(each * side / own / 16)) for each in stored) for side in _SIDES if side <= top]
    return [stored] * (top == own) + scaled


def _for_places(network: Network, stored: tuple[int, int], least_side: float) -> list[Any]:
    """A finished model keeps the size that its anchors were made for."""
    if not network.info.neck or (share := least_side / side_of(stored)) >= 1:
        return []
    return [network.spec.size, rounded_to_patch((round(share * stored[0]), round(share * stored[1])), _DEEPEST_STRIDE)]
