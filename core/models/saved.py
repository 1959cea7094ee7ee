"""A trained network on disk: `model.safetensors`, and a `model.json` that says how to rebuild and feed it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn

from stillroom.core.config.model_settings import ModelSettings
from stillroom.core.contracts.knowledge import Context
from stillroom.core.contracts.model import Model
from stillroom.core.contracts.options import validate
from stillroom.core.contracts.outputs import Shapes
from stillroom.core.errors import StillroomError
from stillroom.core.files import write_json
from stillroom.core.models.adapted import AdaptedNetwork
from stillroom.core.models.adapting import as_adapted, as_untrainable
from stillroom.core.models.architecture import plugins_of
from stillroom.core.models.backbones import as_backbone, build_head_on
from stillroom.core.models.card import FRAMING, MODEL_VERSION, card_settings, read_card
from stillroom.core.models.classifier import Classifier
from stillroom.core.models.heads import Headed
from stillroom.core.models.inputs import DataSpec
from stillroom.core.models.loaders.checkpoint_files import read_checkpoint
from stillroom.core.models.loaders.factories import make_model
from stillroom.core.models.loaders.inference_files import load_inference_model, save_inference_model
from stillroom.core.models.loaders.state_dicts import load_adapted_checkpoint, load_checkpoint
from stillroom.core.models.network import Network
from stillroom.core.models.reshape import reshaped
from stillroom.core.models.source import ModelSource
from stillroom.core.models.weights import save_weights
from stillroom.core.models.wrapping import as_classifier
from stillroom.core.registry import Registry


def save_network(network: Network, folder: Path, classes: Sequence[str]) -> None:
    program = network.inference_model and save_inference_model(network.inference_model, folder)
    if not program:
        save_weights(network.stored, folder / "model.safetensors")
    write_json(folder / "model.json", card_of(network, classes) | {"program": program})


def card_of(network: Network, classes: Sequence[str]) -> dict[str, Any]:
    settings = network.info.settings
    card = {
        "version": MODEL_VERSION,
        "classes": list(classes),
        "size": network.spec.size,
        "channels": network.spec.channels,
        "mean": network.spec.mean,
        "std": network.spec.std,
        "model": settings.model,
        "options": settings.options | network.info.options,
        "taps": settings.taps.model_dump(),
        "head": network.info.head,
        "added_head": isinstance(network.module, Headed),
        "program": None,
        "cut": network.info.cut,
        "task": network.info.task,
        "decision": network.info.decision,
        "neck": network.info.neck,
    }
    card |= {"assembly": network.info.assembly} if network.info.assembly else {}
    return card | FRAMING | network.info.framing


def load_network(folder: Path, registry: Registry, where: str) -> Network:
    """A task that no plugin gives is taken for one with a classifier, which is enough for its model to teach."""
    card = read_card(folder)
    data = DataSpec(
        len(card["classes"]), tuple(card["size"]), tuple(card["mean"]), tuple(card["std"]), task=card["task"]
    )
    network = rebuild_network(folder, ModelSource(card_settings(card), data, registry, where))
    network.info = replace(network.info, is_pretrained=True, names=tuple(card["classes"]), cut=card["cut"])
    network.info.task, network.info.decision = card["task"], card["decision"]
    network.info.settings, network.info.head = card_settings(card), card["head"]
    network.info.framing = {key: card[key] for key in FRAMING}
    return network.eval()


def saved_network(folder: Path, registry: Registry, where: str) -> Callable[[], Network]:
    """Loads it when called. It holds only the folder and the plugins that build that network."""
    return partial(load_network, folder, registry.only(plugins_of(ModelSettings(weights=folder), registry)), where)


def rebuild_network(folder: Path, source: ModelSource) -> Network:
    """Build the architecture that the folder's card describes, for the data's classes, and load the folder's weights.

    Only a network that will train may be asked for another number of classes than it was saved with.
    """
    card = read_card(folder)
    source, assembly = replace(source, settings=card_settings(card)), card["assembly"]
    if card["program"]:
        network = load_inference_model(folder, card["program"], source)
    else:
        is_built_on = bool(card["neck"] or assembly.get("frozen"))
        asked = (
            as_backbone(source) if is_built_on else source.with_classes(assembly.get("classes", source.data.classes))
        )
        checkpoint, model = read_checkpoint(folder / "model.safetensors", source.where), make_model(asked)
        if not source.head.needs_maps:
            network = _empty_classifier(model, card, source)
            load_checkpoint(network, checkpoint, dropped=model.dropped)
            return network
        if is_built_on:
            network = build_head_on(as_classifier(model, asked), source, card["neck"], is_frozen=bool(assembly))
            network.info.notes = ()
        else:
            network = _empty_adapted(model, card, asked)
        load_adapted_checkpoint(network, checkpoint, None, model.dropped, source.will_train)
    if isinstance(network, AdaptedNetwork):
        if "groups" in assembly and not network.frozen_head:
            network.select(assembly["groups"])
        network.info.guessed, network.info.names = (), tuple(card["classes"])
    return network


def _empty_classifier(model: Model, card: dict[str, Any], source: ModelSource) -> Classifier:
    network = as_classifier(model, source, card["added_head"])
    if network.shapes.classes != source.data.classes:
        network.renew_heads(source.data.classes)
    if card["cut"]:
        network = reshaped(network, card["cut"])
    if card["head"]:
        network.replace_classifier(_empty_head(card["head"], network.shapes, source.registry, source.where))
    return network


def _empty_adapted(model: Model, card: dict[str, Any], source: ModelSource) -> AdaptedNetwork:
    if source.head.is_untrainable(model.module):
        return as_untrainable(model, source, card["assembly"])
    network = as_adapted(model, source, will_train=not card["assembly"])
    if network is None:
        raise StillroomError(f"{source.where}: {card['model']} is no longer a model for {card['task']}.")
    return network


def _empty_head(head: dict[str, Any], student: Shapes, registry: Registry, where: str) -> nn.Module:
    kind = registry.get("knowledge", head["source"], where)
    teacher = Shapes(**head["teacher"])
    classifier = nn.Linear(teacher.embedding, teacher.classes)
    labels, operations = torch.zeros(2, dtype=torch.long), registry.table("operations")
    context = Context(student, teacher, labels, teacher_classifier=classifier, operations=operations)
    return kind(validate(kind.Options, head["options"], where), context).head()
