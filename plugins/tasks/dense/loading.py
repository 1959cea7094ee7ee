"""Builds the network of a dense task: from a model of that task, or on a classifier."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stillroom.core.config.model_settings import TapSettings
from stillroom.core.contracts.model import Model
from stillroom.core.errors import StillroomError
from stillroom.core.models.card import card_settings, read_card
from stillroom.core.models.classifier import Classifier
from stillroom.core.models.inputs import probe_for, takes
from stillroom.core.models.loaders.checkpoint_files import Checkpoint, read_checkpoint
from stillroom.core.models.loaders.factories import make_model
from stillroom.core.models.loaders.formats import PROGRAMS
from stillroom.core.models.loaders.inference_files import is_inference_module
from stillroom.core.models.loaders.state_dicts import best_offer, require_fit
from stillroom.core.models.network import ModelInfo
from stillroom.core.models.source import ModelSource
from stillroom.core.models.wrapping import as_classifier, input_spec, note_origin
from stillroom.plugins.tasks.dense.adapter import Adapter
from stillroom.plugins.tasks.dense.encoder import Stages
from stillroom.plugins.tasks.dense.network import DenseNetwork

if TYPE_CHECKING:
    from stillroom.plugins.tasks.dense.task import DenseTask

_SMALL_ENCODER, _LARGE_ENCODER = 500_000, 2_500_000
_USUAL_DIVISOR = 32


def load_dense(source: ModelSource, task: "DenseTask", classifier: Callable[[ModelSource], Classifier]) -> DenseNetwork:
    settings, where, name = source.settings, source.where, source.data.task
    source = replace(source, data=replace(source.data, size=task.input_size(source.data.size)))
    source = source.with_settings(size=settings.size and task.input_size(settings.size))
    if source.kind in PROGRAMS or (source.module is not None and is_inference_module(source.module)):
        raise StillroomError(
            f"{where}: {settings.weights or 'it'} can only be run, and {name} needs a PyTorch module. Give its "
            "architecture as `model` and its state dict as `weights`."
        )
    if settings.weights and source.kind == "export" and (card := read_card(settings.weights))["task"] == name:
        return _from_export(settings.weights, card, source, task)
    if source.kind == "checkpoint":
        checkpoint = source.checkpoint()
        model = make_model(source, checkpoint.channels if checkpoint else None)
        if network := _adapted(model, source, task):
            if found := checkpoint or (model.weights and Checkpoint(Path(settings.model), {"": dict(model.weights)})):
                _load_weights(network, found, settings.weights_key, model.dropped, source.will_train)
            if network.shapes.classes != source.data.classes:
                raise StillroomError(
                    f"{where}: it has {network.shapes.classes} classes, but the data has {source.data.classes}. Build "
                    "it with as many; a factory is told the number if it takes `num_classes`."
                )
            return network
    if not source.will_train:
        raise StillroomError(
            f"{where}: it is a classifier, and the task is {name}. To build on it and train the whole, set "
            f"{where}.finetune to true."
        )
    encoder = classifier(_as_encoder(source))
    if source.kind == "export":
        encoder = encoder.with_size(source.settings.size or source.data.size) or encoder
    return _built_on(encoder, source, task, settings.neck)


def _from_export(folder: Path, card: dict[str, Any], source: ModelSource, task: "DenseTask") -> DenseNetwork:
    """With the data's classes, which only a network that will train may be given in the place of its own."""
    source = replace(source, settings=card_settings(card))
    model = make_model(asked := _as_encoder(source) if card["neck"] else source)
    network = (
        _built_on(as_classifier(model, asked), source, task, card["neck"])
        if card["neck"]
        else _adapted(model, source, task)
    )
    if network is None:
        raise StillroomError(f"{source.where}: {card['model']} is no longer a model for {card['task']}.")
    _load_weights(
        network, read_checkpoint(folder / "model.safetensors", source.where), None, model.dropped, source.will_train
    )
    network.info = replace(network.info, guessed=(), notes=network.info.notes[bool(card["neck"]) :])
    network.info.names = tuple(card["classes"])
    return network


def _adapted(model: Model, source: ModelSource, task: "DenseTask") -> DenseNetwork | None:
    """None for a model that is not the task's. Its heads fit the data's classes only if its factory made them so."""
    spec = input_spec(model, source)
    if not source.settings.size and not takes(model.module, spec.channels, spec.size):
        # A decoder that joins maps of its encoder often needs sides that halve evenly.
        rows, columns = (_USUAL_DIVISOR * max(1, round(side / _USUAL_DIVISOR)) for side in spec.size)
        spec = replace(spec, size=(rows, columns))
    images, module = probe_for(model.module, spec.channels, spec.size), model.module
    adapter = module if isinstance(module, Adapter) else task.adapter(module, images, source.data.classes)
    if adapter is None:
        return None
    network = DenseNetwork(adapter, spec, source.settings.taps, source.where)
    note_origin(network, model, source)
    network.info.task = source.data.task
    return network


def _as_encoder(source: ModelSource) -> ModelSource:
    """For the classifier that will be built on. Its head goes, but must not be taken for one score."""
    return replace(source, data=replace(source.data, names=(), classes=max(2, source.data.classes)))


def _built_on(classifier: Classifier, source: ModelSource, task: "DenseTask", width: int | None) -> DenseNetwork:
    """The task's built-in model, which takes `classifier` over."""
    info, where, name = classifier.info, source.where, source.data.task
    if info.cut:
        raise StillroomError(f"{where}: a classifier that was pruned cannot be built on.")
    encoder = Stages(classifier)
    parameters = sum(parameter.numel() for parameter in encoder.parameters())
    width = width or 32 * (1 + (parameters > _SMALL_ENCODER) + (parameters > _LARGE_ENCODER))
    adapter = task.built_on(encoder, classifier.probe(), source.data.classes, width)
    network = DenseNetwork(adapter, classifier.spec, TapSettings(), where)
    note = f"{where}: it is a classifier, so layers for {name} are built on its stages."
    network.info = ModelInfo(
        is_pretrained=info.is_pretrained, options=info.options, notes=(note,), task=name, neck=width
    )
    return network


def _load_weights(
    network: DenseNetwork, checkpoint: Checkpoint, key: str | None, dropped: Sequence[str], will_train: bool
) -> None:
    """Only a network that `will_train` may find heads for other classes among the weights."""
    where, own = f"{network.where}.weights", network.stored.state_dict()
    offer, _ = best_offer(network, checkpoint, key)
    weights = {name: value for name, value in offer.weights.items() if name.partition(".")[0] not in dropped}
    heads = (name for name in own if name.rpartition(".")[0] in network.module.heads)
    others = {name for name in heads if name in weights and weights[name].shape != own[name].shape}
    weights = {name: value for name, value in weights.items() if name not in others}
    require_fit(network, weights, others, where)
    if others and not will_train:
        raise StillroomError(
            f"{where}: they are for another number of classes than the data's {network.shapes.classes}. "
            f"Fit them to yours: set {network.where}.finetune to true."
        )
    own.update(weights)
    network.stored.load_state_dict(own, strict=False)
    network.info.is_pretrained, network.info.names = True, ()
    network.info.notes += (f'{where}: took "{offer.label}" from {checkpoint.path.name}.',) * bool(offer.label)
    network.info.notes += (f"{where}: they are for other classes, so its head starts new.",) * bool(others)
