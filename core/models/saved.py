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
from stillroom.core.contracts.options import validate
from stillroom.core.contracts.outputs import Shapes
from stillroom.core.contracts.task import Task
from stillroom.core.files import write_json
from stillroom.core.models.architecture import plugins_of
from stillroom.core.models.card import FRAMING, MODEL_VERSION, card_settings, read_card
from stillroom.core.models.classifier import Classifier
from stillroom.core.models.heads import Headed
from stillroom.core.models.inputs import DataSpec
from stillroom.core.models.loaders.checkpoint_files import read_checkpoint
from stillroom.core.models.loaders.factories import make_model
from stillroom.core.models.loaders.inference_files import load_inference_model, save_inference_model
from stillroom.core.models.loaders.state_dicts import load_checkpoint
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
    source = ModelSource(card_settings(card).model_copy(update={"weights": folder}), data, registry, where)
    network = registry.table("tasks").get(card["task"], Task)().network(source, _saved_classifier)
    network.info = replace(network.info, is_pretrained=True, names=tuple(card["classes"]), cut=card["cut"])
    network.info.task, network.info.decision = card["task"], card["decision"]
    network.info.settings, network.info.head = card_settings(card), card["head"]
    network.info.framing = {key: card[key] for key in FRAMING}
    return network.eval()


def saved_network(folder: Path, registry: Registry, where: str) -> Callable[[], Network]:
    """Loads it when called. It holds only the folder and the plugins that build that network."""
    return partial(load_network, folder, registry.only(plugins_of(ModelSettings(weights=folder), registry)), where)


def _saved_classifier(source: ModelSource) -> Classifier:
    folder, source = Path(source.settings.weights or ""), source.with_settings(weights=None)
    if (card := read_card(folder))["program"]:
        return load_inference_model(folder, card["program"], source)
    checkpoint, model = read_checkpoint(folder / "model.safetensors", source.where), make_model(source)
    network = as_classifier(model, source, card["added_head"])
    if network.shapes.classes != source.data.classes:
        network.renew_heads(source.data.classes)
    if card["cut"]:
        network = reshaped(network, card["cut"])
    if card["head"]:
        network.replace_classifier(_empty_head(card["head"], network.shapes, source.registry, source.where))
    load_checkpoint(network, checkpoint, dropped=model.dropped)
    return network


def _empty_head(head: dict[str, Any], student: Shapes, registry: Registry, where: str) -> nn.Module:
    kind = registry.get("knowledge", head["source"], where)
    teacher = Shapes(**head["teacher"])
    classifier = nn.Linear(teacher.embedding, teacher.classes)
    labels, operations = torch.zeros(2, dtype=torch.long), registry.table("operations")
    context = Context(student, teacher, labels, teacher_classifier=classifier, operations=operations)
    return kind(validate(kind.Options, head["options"], where), context).head()
