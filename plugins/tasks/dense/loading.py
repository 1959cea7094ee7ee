"""Builds the network of a dense task: from a model of that task, from an export, or on a classifier."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from stillroom.core.config.model_settings import TapSettings
from stillroom.core.errors import StillroomError
from stillroom.core.models.card import card_settings, read_card
from stillroom.core.models.classifier import Classifier
from stillroom.core.models.loaders.checkpoint_files import read_checkpoint
from stillroom.core.models.loaders.factories import make_model
from stillroom.core.models.loaders.formats import PROGRAMS
from stillroom.core.models.loaders.inference_files import (
    PROGRAM,
    is_inference_module,
)
from stillroom.core.models.network import ModelInfo
from stillroom.core.models.source import ModelSource
from stillroom.core.models.taps import evaluating
from stillroom.core.models.wrapping import as_classifier
from stillroom.plugins.tasks.dense.adapter import Adapter
from stillroom.plugins.tasks.dense.adapting import adapted, load_weights, of_the_task, with_classes
from stillroom.plugins.tasks.dense.encoder import Stages
from stillroom.plugins.tasks.dense.finished import from_program, with_query_head
from stillroom.plugins.tasks.dense.frozen import Frozen
from stillroom.plugins.tasks.dense.network import DenseNetwork
from stillroom.plugins.tasks.dense.own_classes import with_the_datas_classes
from stillroom.plugins.tasks.dense.patches import Patches
from stillroom.plugins.tasks.dense.queries import is_query_detector

if TYPE_CHECKING:
    from stillroom.plugins.tasks.dense.task import DenseTask

_SMALL_ENCODER, _LARGE_ENCODER = 500_000, 2_500_000


def load_dense(source: ModelSource, task: "DenseTask", classifier: Callable[[ModelSource], Classifier]) -> DenseNetwork:
    settings, where, name = source.settings, source.where, source.data.task
    if settings.weights and source.kind == "export" and (card := read_card(settings.weights))["task"] == name:
        return _from_export(settings.weights, card, source, task)
    if not (is_frozen := getattr(settings, "finetune", False) == "head"):
        source = replace(source, data=replace(source.data, size=task.input_size(source.data.size)))
        source = source.with_settings(size=settings.size and task.input_size(settings.size))
    if source.kind in PROGRAMS or (source.module is not None and is_inference_module(source.module)):
        return with_the_datas_classes(from_program(source, task), source)
    if source.kind == "transformers":
        source = source.with_settings(model=f"transformers:{settings.weights}", weights=None, pretrained=True)
    if source.kind == "checkpoint" and (network := of_the_task(source, task, source.will_train and not is_frozen)):
        return network
    if not source.will_train:
        raise StillroomError(
            f"{where}: it is a classifier, and the task is {name}. To build on it, set {where}.finetune to true, "
            "which trains the whole, or to head."
        )
    encoder = classifier(_as_encoder(source))
    if source.kind == "export":
        encoder = encoder.with_size(source.settings.size or source.data.size) or encoder
    return _built_on(encoder, source, task, settings.neck, is_frozen)


def _from_export(folder: Path, card: dict[str, Any], source: ModelSource, task: "DenseTask") -> DenseNetwork:
    """With the data's classes, which only a network that will train may be given in the place of its own."""
    source, assembly = replace(source, settings=card_settings(card)), card["assembly"]
    own = with_classes(source, assembly.get("classes", source.data.classes))
    network: DenseNetwork | None
    if card["program"]:
        network = from_program(own.with_settings(weights=folder / PROGRAM / Path(card["program"]["file"]).name), task)
        assert network.inference_model
        network.inference_model.is_bgr, network.info.notes = card["program"]["is_bgr"], ()
    elif card["neck"] or assembly.get("frozen"):
        model = make_model(asked := _as_encoder(source))
        network = _built_on(as_classifier(model, asked), source, task, card["neck"], bool(assembly))
        network.info.notes = ()
    elif is_query_detector((model := make_model(own)).module):
        network = with_query_head(model, source, assembly)
    elif (network := adapted(model, own, task, will_train=not assembly)) is None:
        raise StillroomError(f"{source.where}: {card['model']} is no longer a model for {card['task']}.")
    if not card["program"]:
        weights = read_checkpoint(folder / "model.safetensors", source.where)
        load_weights(network, weights, None, model.dropped, source.will_train)
    if "groups" in assembly and not network.head_name:
        network.select(assembly["groups"])
    network.info.guessed, network.info.names = (), tuple(card["classes"])
    return network


def _as_encoder(source: ModelSource) -> ModelSource:
    """For the classifier that will be built on. Its head goes, but must not be taken for one score."""
    return replace(source, data=replace(source.data, names=(), classes=max(2, source.data.classes)))


def _built_on(
    classifier: Classifier, source: ModelSource, task: "DenseTask", width: int | None, is_frozen: bool
) -> DenseNetwork:
    """The task's built-in model, or its head for a frozen encoder. It takes `classifier` over."""
    info, where, name = classifier.info, source.where, source.data.task
    if info.cut:
        raise StillroomError(f"{where}: a classifier that was pruned cannot be built on.")
    encoder = Stages(classifier)
    if is_frozen:
        with evaluating(body := Patches(encoder)):
            features = body(classifier.probe()[:1])
        adapter, width = cast(Adapter, Frozen(body, task.patch_head(features, source.data.classes))), None
    else:
        parameters = sum(parameter.numel() for parameter in encoder.parameters())
        width = width or 32 * (1 + (parameters > _SMALL_ENCODER) + (parameters > _LARGE_ENCODER))
        adapter = task.built_on(encoder, classifier.probe(), source.data.classes, width)
    network = DenseNetwork(adapter, classifier.spec, TapSettings(), where)
    note = f"{where}: it is a classifier, so layers for {name} are built on its stages."
    network.info = ModelInfo(
        is_pretrained=info.is_pretrained, options=info.options, notes=(note,), task=name, neck=width
    )
    network.info.factory_code = info.factory_code
    network.info.assembly = {"frozen": True} if is_frozen else {}
    return network
