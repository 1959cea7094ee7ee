"""Builds the network that a `teacher` or `student` section describes."""

import importlib
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from pydantic import ConfigDict, create_model
from torch import nn

from stillroom.core.config.model_settings import ModelSettings, TapSettings
from stillroom.core.contracts.model import Model, ModelRequest
from stillroom.core.contracts.options import validate
from stillroom.core.errors import StillroomError, did_you_mean
from stillroom.core.models.heads import Headed
from stillroom.core.models.inputs import DataSpec, InputSpec, per_channel, probe_for, refusal, takes
from stillroom.core.models.loaders.checkpoint_files import read_checkpoint
from stillroom.core.models.loaders.inference_files import PROGRAM, open_inference_file
from stillroom.core.models.loaders.metadata import described
from stillroom.core.models.loaders.state_dicts import MisfitError, load_checkpoint
from stillroom.core.models.network import Network, NoScoresError
from stillroom.core.models.training_signs import looks_trained
from stillroom.core.registry import Registry

_PLACEHOLDER_CLASSES = 1000


def find_factory(name: str, registry: Registry, where: str) -> Callable[..., Any]:
    """The registered factory, or the user's own function, that makes the model called `name`."""
    if name == PROGRAM and name not in registry.table("models"):
        return open_inference_file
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


def is_users_factory(settings: ModelSettings, registry: Registry, where: str) -> bool:
    return find_factory(settings.model, registry, where) not in registry.table("models").values()


def build_network(
    settings: ModelSettings, data_spec: DataSpec, registry: Registry, where: str, will_train: bool = False
) -> Network:
    """The network with its weights, if it has any. Those decide how many classes it has.

    If it `will_train`, they may lack the head.
    """
    checkpoint = read_checkpoint(settings.weights, f"{where}.weights") if settings.weights else None
    # Weights trained on colour can teach on grey images, and the reverse.
    model = make_model(settings, data_spec, registry, where, checkpoint.channels if checkpoint else None)
    network = network_of(model, settings, data_spec, where)
    if checkpoint is None:
        return network
    try:
        load_checkpoint(network, checkpoint, settings.weights_key, model.dropped, will_train)
    except MisfitError as error:
        # A transformer's positions are made for one size, which is more likely the published one than the data's.
        if settings.size or not model.size or model.published_size in (None, model.size):
            raise
        try:
            sized = settings.model_copy(update={"size": model.published_size})
            return build_network(sized, data_spec, registry, where, will_train)
        except MisfitError:
            raise error from None
    return network


def network_of(
    model: Model, settings: ModelSettings, data_spec: DataSpec, where: str, add_head: bool | None = None
) -> Network:
    """Unless `add_head` settles it, a model that is found to have no classifier gets a linear one."""
    taps, spec, module = settings.taps, input_spec(model, settings, data_spec, where), model.module
    if taps.maps is None and model.maps is not None:
        taps = taps.model_copy(update={"maps": list(model.maps)})
    is_size_open = not (settings.size or model.size) and model.published_size not in (None, spec.size)
    if is_size_open and model.published_size and not takes(module, spec.channels, spec.size):
        spec, is_size_open = replace(spec, size=model.published_size), False
    if model.is_backbone and add_head is None:
        add_head = True
    if not add_head:
        try:
            network = Network(module, spec, taps, where, data_spec.classes)
            add_head = add_head is None and _is_backbone(network, data_spec.classes)
        except NoScoresError:
            add_head = True
    if add_head:
        maps = taps.maps and [f"backbone.{name.removeprefix('backbone.')}" for name in taps.maps]
        try:
            module = Headed(
                module, probe_for(module, spec.channels, spec.size), data_spec.classes or _PLACEHOLDER_CLASSES
            )
        except Exception as error:  # The model's own code may raise anything.
            if takes(module, spec.channels, spec.size):
                raise StillroomError(f"{where}: the model returns neither scores nor features.") from None
            raise refusal(module, probe_for(module, spec.channels, spec.size), error, where) from None
        network = Network(module, spec, TapSettings(maps=maps), where, data_spec.classes)
    note_origin(network, model, settings, data_spec)
    network.names = () if add_head else model.names
    network.guessed = ("size",) * is_size_open + network.guessed
    return network


def note_origin(network: Network, model: Model, settings: ModelSettings, data_spec: DataSpec) -> None:
    network.published_size, network.options = model.published_size, dict(model.options)
    network.is_pretrained = settings.pretrained or model.is_pretrained
    is_published = model.mean is not None and network.spec.mean == model.mean
    is_stated = settings.mean or settings.std or (settings.pretrained if is_published else not data_spec.is_measured)
    network.guessed = ("normalisation",) * (not is_stated)


def _is_backbone(network: Network, classes: int) -> bool:
    if getattr(network.module, "num_classes", None) == 0:  # As timm marks them.
        return True
    if network.shapes.classes == classes or network.survey.reading.is_binary or network.survey.reading.is_squashed:
        return False
    if not network.heads:
        # Without a count to go by, pooled features cannot be told from the scores of a convolutional classifier.
        return classes > 0 and network.classifier is None
    return isinstance(network.heads[0], nn.Linear) and bool(network.survey.heads) and not network.survey.is_direct


def input_spec(model: Model, settings: ModelSettings, data_spec: DataSpec, where: str) -> InputSpec:
    published = settings.pretrained or settings.weights is not None or model.is_pretrained
    convolution = next((layer for layer in model.module.modules() if isinstance(layer, nn.Conv2d)), None)
    channels = convolution.in_channels if convolution and convolution.in_channels in (1, 3) else len(data_spec.mean)
    return InputSpec(
        size=settings.size or model.size or data_spec.size,
        mean=per_channel(settings.mean or (published and model.mean) or data_spec.mean, channels, f"{where}.mean"),
        std=per_channel(settings.std or (published and model.std) or data_spec.std, channels, f"{where}.std"),
    )


def make_model(
    settings: ModelSettings, data_spec: DataSpec, registry: Registry, where: str, channels: int | None = None
) -> Model:
    channels = channels or len(data_spec.mean)
    factory = find_factory(settings.model, registry, where)
    parameters = list(inspect.signature(factory).parameters.values())
    classes = data_spec.classes or _PLACEHOLDER_CLASSES
    options = settings.options
    arguments = []
    if factory is open_inference_file:
        raise StillroomError(f"{where}.weights: name the ONNX, TorchScript or .pt2 file.")
    if not is_users_factory(settings, registry, where):
        name, size = settings.model.partition(":")[2] or settings.model, settings.size or data_spec.size
        arguments = [ModelRequest(name, classes, channels, size, settings.pretrained, settings.weights is not None)]
    else:
        offered = {"num_classes": classes, "classes": classes, "in_channels": channels, "in_chans": channels}
        options = {item.name: offered[item.name] for item in parameters if item.name in offered} | options
    options = _checked(options, parameters[len(arguments) :], f"{where}.options")
    try:
        made = factory(*arguments, **options)
    except (TypeError, ValueError, StillroomError) as error:
        raise StillroomError(f'{where}.model: cannot build "{settings.model}": {error}') from None
    model = own_model(made, where, data_spec.is_measured) if isinstance(made, nn.Module) else made
    if not isinstance(model, Model) or not isinstance(model.module, nn.Module):
        raise StillroomError(f'{where}.model: "{settings.model}" gave a {type(made).__name__}, not a module.')
    has_published = isinstance(made, Model) and (made.mean or made.published_size or made.options)
    if settings.pretrained and not (has_published or model.is_pretrained):
        raise StillroomError(f'{where}.pretrained: "{settings.model}" has no published weights. Set `weights`.')
    _on_cpu(model.module, where)
    return model


def own_model(module: nn.Module, where: str, is_mean_open: bool) -> Model:
    """A user's module, with what it shows of its past. A mean that they set wins over a published one."""
    model = replace(described(_on_cpu(module, where)), is_pretrained=looks_trained(module))
    return model if is_mean_open else replace(model, mean=None, std=None)


def _on_cpu(module: nn.Module, where: str) -> nn.Module:
    """In fp32 too. Networks are looked at there, wherever they came from, and moved when they run."""
    try:
        return module.cpu().float()
    except NotImplementedError:
        raise StillroomError(f"{where}: its weights are on the meta device, so they have no values.") from None


def _checked(options: dict[str, Any], parameters: list[inspect.Parameter], where: str) -> dict[str, Any]:
    """Refuse options that the factory's signature does not name."""
    if not any(item.kind is item.VAR_KEYWORD for item in parameters):
        fields: dict[str, Any] = {item.name: (Any, None) for item in parameters}
        validate(create_model("Options", __config__=ConfigDict(extra="forbid"), **fields), options, where)
    return options
