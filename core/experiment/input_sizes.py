"""The student's input sizes that a time plan chooses among."""

import math
from typing import Any

from stillroom.core.models.inputs import rounded_to_patch, takes
from stillroom.core.models.network import Network

Size = tuple[int, int] | None
"""None leaves the student's size as it is."""

USUAL_SIDE = 128
_SIDES, _MOST_ENLARGED = (224, 192, 160, 128, 96, 64), 4
_DEEPEST_STRIDE = 32


def side_of(size: Size) -> float:
    return math.sqrt(math.prod(size)) if size else USUAL_SIDE


def nearest_usual(sizes: list[Size]) -> Any:
    return min(sizes, key=lambda size: abs(side_of(size) - USUAL_SIDE))


def in_pixels(size: tuple[int, int]) -> str:
    return f"{size[0]}x{size[1]} pixels"


def input_sizes(network: Network, stored: tuple[int, int], least_side: float) -> list[Size]:
    """In the stored proportions, the largest first. Empty if there is no choice."""
    sizes = _for_places(network, stored, least_side) if network.shapes.scores else _for_classes(network, stored)
    taken: list[Size] = [size for size in dict.fromkeys(sizes) if takes(network.module, network.spec.channels, size)]
    return [] if taken == [network.spec.size] else taken


def _for_classes(network: Network, stored: tuple[int, int]) -> list[Any]:
    """Published weights were made for large images, so for them small ones are enlarged."""
    top = own = side_of(stored)
    if network.info.is_pretrained and network.info.published_size:
        top = min(side_of(network.info.published_size), max(own, min(USUAL_SIDE, _MOST_ENLARGED * own)))
    scaled = [tuple(max(16, 16 * round(each * side / own / 16)) for each in stored) for side in _SIDES if side <= top]
    return [stored] * (top == own) + scaled


def _for_places(network: Network, stored: tuple[int, int], least_side: float) -> list[Any]:
    """A finished model keeps the size that its anchors were made for."""
    if not network.info.neck or (share := least_side / side_of(stored)) >= 1:
        return []
    return [network.spec.size, rounded_to_patch((round(share * stored[0]), round(share * stored[1])), _DEEPEST_STRIDE)]
