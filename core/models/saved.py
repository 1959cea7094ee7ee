"""A trained network on disk: `model.safetensors`, and a `model.json` that says how to rebuild and feed it."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from stillroom.core.config.model_settings import ModelSettings
from stillroom.core.contracts.knowledge import Context
from stillroom.core.contracts.options import validate
from stillroom.core.contracts.outputs import Shapes
from stillroom.core.errors import StillroomError
from stillroom.core.files import write_json
from stillroom.core.models.build import DataSpec, make_model, network_of
from stillroom.core.models.card import MODEL_VERSION, read_card
from stillroom.core.models.dense import DenseNetwork
from stillroom.core.models.dense_build import adapted, as_classes, on_classifier
from stillroom.core.models.heads import Headed
from stillroom.core.models.loaders.checkpoint_files import read_checkpoint
from stillroom.core.models.loaders.inference_files import load_inference_model, save_inference_model
from stillroom.core.models.loaders.state_dicts import load_checkpoint, load_dense
from stillroom.core.models.network import Network
from stillroom.core.models.reshape import reshaped
from stillroom.core.models.weights import save_weights
from stillroom.core.registry import Registry


def save_network(
    network: Network, folder: Path, settings: ModelSettings, classes: Sequence[str], head: Any = None
) -> None:
    """`head` names the source whose head replaced the classifier: its `source`, `options` and `teacher`."""
    program = network.program and save_inference_model(network.program, folder)
    if not program:
        save_weights(network.stored, folder / "model.safetensors")
    card = {
        "version": MODEL_VERSION,
        "classes": list(classes),
        "size": network.spec.size,
        "channels": network.spec.channels,
        "mean": network.spec.mean,
        "std": network.spec.std,
        "model": settings.model,
        "options": settings.options | network.options,
        "taps": settings.taps.model_dump(),
        "head": head,
        "added_head": isinstance(network.module, Headed),
        "program": program,
        "cut": network.cut,
        "task": network.task,
        "decision": network.decision,
        "neck": network.neck,
        "stretch": isinstance(network, DenseNetwork),
    }
    write_json(folder / "model.json", card)


def card_settings(card: dict[str, Any]) -> ModelSettings:
    return validate(ModelSettings, {key: card[key] for key in ("model", "options", "size", "mean", "std", "taps")})


def load_network(folder: Path, registry: Registry, where: str) -> Network:
    card = read_card(folder)
    data_spec = DataSpec(len(card["classes"]), tuple(card["size"]), tuple(card["mean"]), tuple(card["std"]))
    if card["program"]:
        network = load_inference_model(folder, card["program"], card_settings(card), data_spec, where)
    elif card["stretch"]:
        network = dense_export(folder, replace(data_spec, task=card["task"]), registry, where, will_train=False)
    else:
        network = _rebuilt(folder, card, data_spec, registry, where)
    network.is_pretrained, network.names = True, tuple(card["classes"])
    network.cut, network.task, network.decision = card["cut"], card["task"], card["decision"]
    return network.eval()


def _rebuilt(folder: Path, card: dict[str, Any], data_spec: DataSpec, registry: Registry, where: str) -> Network:
    checkpoint, settings = read_checkpoint(folder / "model.safetensors", where), card_settings(card)
    model = make_model(settings, data_spec, registry, where)
    network = network_of(model, settings, data_spec, where, card["added_head"])
    if network.shapes.classes != data_spec.classes:
        network.renew_heads(data_spec.classes)
    if card["cut"]:
        network = reshaped(network, card["cut"])
    if card["head"]:
        network.replace_classifier(_empty_head(card["head"], network.shapes, registry, where))
    load_checkpoint(network, checkpoint, dropped=model.dropped)
    return network


def dense_export(folder: Path, data_spec: DataSpec, registry: Registry, where: str, will_train: bool) -> Network:
    """With the classes of `demand`, which only a network that `will_train` may be given in the place of its own."""
    card, task = read_card(folder), registry.dense_task(data_spec.task)
    if task is None:
        raise StillroomError(f"{where}: {folder} is a model for {data_spec.task}, and no plugin gives that task.")
    settings, asked = card_settings(card), as_classes(data_spec) if card["neck"] else data_spec
    model = make_model(settings, asked, registry, where)
    if card["neck"]:
        network = on_classifier(network_of(model, settings, asked, where), data_spec, task, card["neck"])
    elif (found := adapted(model, settings, data_spec, task, where)) is None:
        raise StillroomError(f"{where}: {settings.model} is no longer a model for {data_spec.task}.")
    else:
        network = found
    load_dense(network, read_checkpoint(folder / "model.safetensors", where), None, model.dropped, will_train)
    network.guessed, network.notes = (), network.notes[bool(card["neck"]) :]
    return network


def _empty_head(head: dict[str, Any], student: Shapes, registry: Registry, where: str) -> nn.Module:
    kind = registry.get("knowledge", head["source"], where)
    teacher = Shapes(**head["teacher"])
    classifier = nn.Linear(teacher.embedding, teacher.classes)
    labels, operations = torch.zeros(2, dtype=torch.long), registry.table("operations")
    context = Context(student, teacher, labels, teacher_classifier=classifier, operations=operations)
    return kind(validate(kind.Options, head["options"], where), context).head()
