"""Builds the network that a `teacher` or `student` section describes."""

import importlib
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pydantic import ConfigDict, create_model
from torch import nn

from stillroom.core.config.model_settings import ModelSettings
from stillroom.core.contracts.model import Model, ModelRequest
from stillroom.core.contracts.options import validate
from stillroom.core.errors import StillroomError, did_you_mean
from stillroom.core.networks.inputs import InputSpec
from stillroom.core.networks.network import Network
from stillroom.core.networks.weights import load_whole, match_keys, read_weights
from stillroom.core.registry import Registry

_PLACEHOLDER_CLASSES = 1000


@dataclass(frozen=True)
class Demand:
    """What the data asks of a network."""

    classes: int
    """0 leaves the count to the network's weights."""
    size: tuple[int, int]
    mean: tuple[float, ...]
    std: tuple[float, ...]


def find_factory(name: str, registry: Registry, where: str) -> Callable[..., Any]:
    """The registered factory, or the user's own function, that makes the model called `name`."""
    family, colon, attribute = name.partition(":")
    models = registry.table("models")
    if name in models or not colon or family + colon in models:
        return registry.get("models", name if name in models else family + colon, f"{where}.model")
    try:
        module = importlib.import_module(family)
    except (ImportError, SyntaxError, ValueError) as error:
        families = [key for key in models if key.endswith(":")]
        raise StillroomError(
            f'{where}.model: cannot import "{family}": {error}. {did_you_mean(family + colon, families)}'
        ) from None
    if not callable(getattr(module, attribute, None)):
        raise StillroomError(
            f'{where}.model: {family} has no function "{attribute}". {did_you_mean(attribute, dir(module))}'
        )
    return getattr(module, attribute)


def build_network(settings: ModelSettings, demand: Demand, registry: Registry, where: str) -> Network:
    """The network with its weights, if it has any. Those decide how many classes it has."""
    weights = read_weights(settings.weights, f"{where}.weights") if settings.weights else None
    kernel = next((value for value in (weights or {}).values() if value.ndim == 4), None)
    # Weights trained on colour can teach on grey images, and the reverse.
    asked = kernel.shape[1] if kernel is not None and kernel.shape[1] in (1, 3) else len(demand.mean)
    model = _make(settings, demand, asked, registry, where)
    taps = settings.taps
    if taps.maps is None and model.maps is not None:
        taps = taps.model_copy(update={"maps": list(model.maps)})
    network = Network(model.module, input_spec(model, settings, demand, where), taps, where)
    if weights is not None:
        weights = match_keys(weights, model.module)
        stored = weights.get(f"{network.taps.classifier}.weight")
        if stored is not None and stored.ndim == 2:
            resize_classifier(network, len(stored))
        load_whole(model.module, weights, f"{where}.weights")
    return network


def input_spec(model: Model, settings: ModelSettings, demand: Demand, where: str) -> InputSpec:
    published = settings.pretrained or settings.weights is not None
    convolution = next((layer for layer in model.module.modules() if isinstance(layer, nn.Conv2d)), None)
    channels = convolution.in_channels if convolution and convolution.in_channels in (1, 3) else len(demand.mean)
    return InputSpec(
        size=settings.size or model.size or demand.size,
        mean=per_channel(settings.mean or (published and model.mean) or demand.mean, channels, f"{where}.mean"),
        std=per_channel(settings.std or (published and model.std) or demand.std, channels, f"{where}.std"),
    )


def resize_classifier(network: Network, classes: int) -> None:
    """Give `network` a new classifier if it has another number of classes."""
    if network.shapes.classes != classes:
        has_bias = getattr(network.classifier, "bias", True) is not None
        network.replace_classifier(nn.Linear(network.shapes.embedding, classes, bias=has_bias))


def per_channel(values: tuple[float, ...], channels: int, where: str) -> tuple[float, ...]:
    if len(values) not in (1, 3):
        raise StillroomError(f"{where}: give 1 value or 3, not {len(values)}.")
    return values if len(values) == channels else (sum(values) / len(values),) * channels


def _make(settings: ModelSettings, demand: Demand, channels: int, registry: Registry, where: str) -> Model:
    factory = find_factory(settings.model, registry, where)
    parameters = list(inspect.signature(factory).parameters.values())
    classes = demand.classes or _PLACEHOLDER_CLASSES
    options = settings.options
    arguments = []
    if factory in registry.table("models").values():
        name = settings.model.rpartition(":")[2]
        arguments = [ModelRequest(name, classes, channels, settings.size or demand.size, settings.pretrained)]
    else:
        offered = {"num_classes": classes, "classes": classes, "in_channels": channels, "in_chans": channels}
        options = {item.name: offered[item.name] for item in parameters if item.name in offered} | options
    options = _checked(options, parameters[len(arguments) :], f"{where}.options")
    try:
        made = factory(*arguments, **options)
    except (TypeError, ValueError, StillroomError) as error:
        raise StillroomError(f'{where}.model: cannot build "{settings.model}": {error}') from None
    model = made if isinstance(made, Model) else Model(made)
    if not isinstance(model.module, nn.Module):
        raise StillroomError(f'{where}.model: "{settings.model}" gave a {type(made).__name__}, not a module.')
    if settings.pretrained and model.mean is None:
        raise StillroomError(f'{where}.pretrained: "{settings.model}" has no published weights. Set `weights`.')
    return model


def _checked(options: dict[str, Any], parameters: list[inspect.Parameter], where: str) -> dict[str, Any]:
    """Refuse options that the factory's signature does not name."""
    if not any(item.kind is item.VAR_KEYWORD for item in parameters):
        fields: dict[str, Any] = {item.name: (Any, None) for item in parameters}
        validate(create_model("Options", __config__=ConfigDict(extra="forbid"), **fields), options, where)
    return options
