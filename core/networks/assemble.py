"""A network from its settings, whether they name an architecture or an earlier export."""

from dataclasses import replace
from typing import Any

from stillroom.core.config.model_settings import ModelSettings
from stillroom.core.errors import StillroomError
from stillroom.core.networks.build import Demand, build_network, resize_classifier
from stillroom.core.networks.description import read_card
from stillroom.core.networks.network import Network
from stillroom.core.networks.saved import card_settings, load_network
from stillroom.core.registry import Registry


def architecture(settings: ModelSettings) -> tuple[ModelSettings, Any]:
    """The settings that build this network, and its head if it is an export that has one."""
    if settings.weights and settings.weights.is_dir():
        card = read_card(settings.weights)
        return card_settings(card), card["head"]
    return settings, None


def network_for(
    settings: ModelSettings, demand: Demand, registry: Registry, where: str, classes: int | None
) -> Network:
    """With `classes`, the network is about to be trained, and gets a classifier of that size."""
    if settings.weights and settings.weights.is_dir():
        network = load_network(settings.weights, registry, where)
    else:
        network = build_network(settings, replace(demand, classes=classes or demand.classes), registry, where)
    if classes:
        resize_classifier(network, classes)
    else:
        require_same_classes(network, demand.classes)
    return network


def require_same_classes(network: Network, classes: int) -> None:
    if classes and network.shapes.classes != classes:
        raise StillroomError(
            f"{network.where}: it has {network.shapes.classes} classes, but the data has {classes}. "
            f"Fine-tune it to your classes: set {network.where}.finetune to true."
        )
