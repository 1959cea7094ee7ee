"""A network from its settings, whether they name an architecture or an earlier export."""

import logging
from dataclasses import replace
from functools import cache
from typing import Any

from stillroom.core.config.model_settings import ModelSettings
from stillroom.core.networks.build import Demand, build_network
from stillroom.core.networks.classes import match_classes
from stillroom.core.networks.description import read_card
from stillroom.core.networks.heads import Headed
from stillroom.core.networks.loading import headless
from stillroom.core.networks.network import Network
from stillroom.core.networks.saved import card_settings, load_network
from stillroom.core.registry import Registry

log = logging.getLogger(__name__)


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
        demand = replace(demand, classes=classes or demand.classes)
        network = build_network(settings, demand, registry, where, will_train=bool(classes))
        if isinstance(network.module, Headed) and not settings.weights:
            if not classes:
                raise headless(network, f"{where}: it is a backbone with no classifier")
            network.notes += (f"{where}: it has no classifier, so a linear one is added.",)
    match_classes(network, classes or demand.classes, demand.names, will_train=bool(classes))
    for note in network.notes:
        _say_once(note)
    return network


@cache
def _say_once(note: str) -> None:
    """A run builds the same network many times."""
    log.info("%s", note)
