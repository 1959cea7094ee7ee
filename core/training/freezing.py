"""Freezes a network's early stages. They hold what any image needs, and training them takes near half of a step."""

import torch
from torch import nn

from stillroom.core.errors import StillroomError
from stillroom.core.models.network import Network
from stillroom.core.models.taps import evaluating


def freeze(network: Network, stages: int) -> list[nn.Module]:
    """Stops the training of all that the map of stage number `stages` depends on.

    Returns the normalisation layers among that, which must stay in eval mode to keep their statistics.
    """
    if stages > len(network.taps.maps):
        raise StillroomError(
            f"train.freeze: the {network.where} has only {len(network.taps.maps)} stages. "
            "List them with: stillroom layers MODEL"
        )
    learning = [parameter for parameter in network.parameters() if parameter.requires_grad]
    with evaluating(network), torch.enable_grad():
        last = network.features(network.probe(), [stages - 1]).maps[stages - 1]
        gradients = torch.autograd.grad(last.sum(), learning, allow_unused=True) if last.requires_grad else ()
    early = {parameter for parameter, gradient in zip(learning, gradients, strict=False) if gradient is not None}
    for parameter in early:
        parameter.requires_grad_(False)
    norms = (layer for layer in network.modules() if hasattr(layer, "running_mean"))
    return [layer for layer in norms if not early.isdisjoint(layer.parameters(recurse=False))]
