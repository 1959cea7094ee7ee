"""Gives a taught student's logits a scale that means something.

Losses on z-scores or correlations leave that scale free, and weight decay shrinks it. Such a student would rank
the classes well, yet call each almost equally likely and be of no use as the next teacher.
"""

from torch import nn

from stillroom.core.models.network import Network
from stillroom.core.models.taps import evaluating


def rescale(network: Network, scale: float) -> bool:
    """Multiply the logits by `scale`, if scaling the classifier does just that, and say whether it did."""
    layer = network.classifier
    if type(layer) is not nn.Linear:
        return False
    with evaluating(network):
        saved = [parameter.clone() for parameter in layer.parameters()]
        wanted = (scale * network(network.probe()).logits).log_softmax(1)
        for parameter in layer.parameters():
            parameter.mul_(scale)
        if (network(network.probe()).logits.log_softmax(1) - wanted).abs().max() > 1e-3 * wanted.abs().max():
            for parameter, value in zip(layer.parameters(), saved, strict=True):
                parameter.copy_(value)
            return False
    return True
