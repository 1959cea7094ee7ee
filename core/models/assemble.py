"""A network from its settings, whether they name an architecture, a folder or a program."""

import logging
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import torch

from stillroom.core.config.model_settings import ModelSettings, TeacherSettings
from stillroom.core.contracts.dense import DenseTask
from stillroom.core.errors import StillroomError
from stillroom.core.models.build import build_network, is_users_factory, make_model, network_of
from stillroom.core.models.card import read_card
from stillroom.core.models.classes import match_classes
from stillroom.core.models.dense_build import adapted, as_classes, give_weights, on_classifier, require_classes, sized
from stillroom.core.models.heads import Headed
from stillroom.core.models.inputs import DataSpec
from stillroom.core.models.loaders.checkpoint_files import read_checkpoint
from stillroom.core.models.loaders.formats import PROGRAMS, format_of, json_object
from stillroom.core.models.loaders.inference_files import PROGRAM, open_inference_file, program_files
from stillroom.core.models.loaders.metadata import files_beside, metadata_beside
from stillroom.core.models.loaders.state_dicts import headless
from stillroom.core.models.network import Network
from stillroom.core.models.saved import card_settings, dense_export, load_network
from stillroom.core.models.training_signs import looks_trained
from stillroom.core.registry import Registry

log = logging.getLogger(__name__)


def architecture(settings: ModelSettings) -> tuple[ModelSettings, Any]:
    """The settings that build this network, and its head if it is an export that has one."""
    if settings.weights is None or (kind := format_of(settings.weights)) == "checkpoint":
        return settings, None
    if kind == "export":
        card = read_card(settings.weights)
        return card_settings(card), card["head"]
    if kind in PROGRAMS:
        return settings.model_copy(update={"model": PROGRAM, "options": {}}), None
    config = json_object(settings.weights / "config.json")
    name = config["architecture" if kind == "timm" else "model_type"]
    options = config.get("model_args", {}) | settings.options
    return settings.model_copy(update={"model": f"{kind}:{name}", "options": options}), None


def weights_files(settings: ModelSettings) -> list[Path]:
    """Every file or folder that the network's weights and preprocessing are read from."""
    if settings.weights is None or format_of(settings.weights) not in PROGRAMS:
        return [settings.weights] if settings.weights else []
    try:
        return program_files(settings.weights) + files_beside(settings.weights)
    except Exception:  # Opening it says what is wrong.
        return [settings.weights]


def network_for(
    settings: ModelSettings, data_spec: DataSpec, registry: Registry, where: str, classes: int | None
) -> Network:
    """With `classes`, the network is about to be trained, and gets a classifier of that size."""
    data_spec, will_train = replace(data_spec, classes=classes or data_spec.classes), bool(classes)
    if task := registry.dense_task(data_spec.task):
        network = _opened_dense(*sized(settings, data_spec, task), task, registry, where, will_train)
    else:
        network = _opened(settings, data_spec, registry, where, will_train)
    if will_train and network.program:
        raise StillroomError(
            f"{where}.weights: {settings.weights} is a program, which can teach as it is but cannot be trained. "
            "To train it, give its architecture as `model` and its state dict as `weights`."
        )
    if getattr(settings, "finetune", False):
        if not (network.is_pretrained or is_users_factory(settings, registry, where)):
            raise StillroomError(f"{where}: `finetune` needs `weights` or `pretrained: true` to start from.")
        network.requires_grad_(True)
    match_classes(network, data_spec, will_train)
    if will_train:
        require_trainable(network)
    say_notes(network)
    return network


def _opened(settings: ModelSettings, data_spec: DataSpec, registry: Registry, where: str, will_train: bool) -> Network:
    path, names = settings.weights, None
    kind = format_of(path) if path else None
    if path and kind == "export":
        if (card := read_card(path))["stretch"]:
            raise StillroomError(f"{where}.weights: {path} is a model for {card['task']}, which the data is not.")
        return load_network(path, registry, where)
    if path and kind in PROGRAMS:
        return open_inference_file(path, settings, data_spec, where)
    if kind == "transformers":
        settings = settings.model_copy(update={"model": f"transformers:{path}", "weights": None, "pretrained": True})
    if path and kind == "timm":
        file = next((file for name in ("*.safetensors", "*.bin") for file in sorted(path.glob(name))), path / "model")
        metadata = metadata_beside(file)
        stated = {key: getattr(settings, key) or getattr(metadata, key) for key in ("mean", "std", "size")}
        settings, names = architecture(settings)[0].model_copy(update=stated | {"weights": file}), metadata.names
    network = build_network(settings, data_spec, registry, where, will_train)
    network.names = names or network.names
    if kind == "transformers" and not will_train and "normalisation" in network.guessed:
        network.doubts += (
            f"{where}: {path} has no image processor, so its normalisation is a guess. Save the processor there, "
            f"or set {where}.mean and {where}.std.",
        )
    if isinstance(network.module, Headed) and not settings.weights:
        if not will_train:
            raise headless(network, f"{where}: it is a backbone with no classifier")
        network.notes += (f"{where}: it has no classifier, so a linear one is added.",)
    return network


def _opened_dense(
    settings: ModelSettings, data_spec: DataSpec, task: DenseTask, registry: Registry, where: str, will_train: bool
) -> Network:
    path = settings.weights
    kind = format_of(path) if path else "checkpoint"
    if kind in PROGRAMS:
        raise StillroomError(
            f"{where}.weights: {path} can only be run, and {data_spec.task} needs a module. Give its architecture as "
            "`model` and its state dict as `weights`."
        )
    if path and kind == "export" and (card := read_card(path))["task"] == data_spec.task:
        exported = dense_export(path, data_spec, registry, where, will_train)
        exported.names = tuple(card["classes"])
        return exported
    if kind == "checkpoint":
        checkpoint = read_checkpoint(path, f"{where}.weights") if path else None
        model = make_model(settings, data_spec, registry, where, checkpoint.channels if checkpoint else None)
        if network := adapted(model, settings, data_spec, task, where):
            give_weights(network, model, checkpoint, settings, will_train)
            require_classes(network, data_spec)
            return network
    if not will_train:
        raise StillroomError(
            f"{where}: it is a classifier, and the task is {data_spec.task}. To build on it and train the whole, set "
            f"{where}.finetune to true."
        )
    classifier = _opened(settings, as_classes(data_spec), registry, where, will_train)
    if kind == "export":
        classifier = classifier.with_size(settings.size or data_spec.size) or classifier
    return on_classifier(classifier, data_spec, task, settings.neck)


def is_trained_here(settings: TeacherSettings, data_spec: DataSpec, registry: Registry, where: str) -> bool:
    """As the settings say, unless they only name the user's factory and it gives a finished model for these classes.

    Such a factory gives the same weights whatever the seed. One that loads a backbone under a new head does not.
    """
    if not settings.is_trained_here or settings.finetune or settings.train:
        return settings.is_trained_here
    if not is_users_factory(settings, registry, where):
        return True
    models, is_seeded = [], False
    with torch.random.fork_rng([]):
        for seed in (1, 2):
            torch.default_generator.manual_seed(seed)
            models.append(make_model(settings, data_spec, registry, where))
            is_seeded |= torch.initial_seed() != seed
        first, second = (model.module for model in models)
        if not all(map(torch.equal, first.state_dict().values(), second.state_dict().values())):
            return True
        if (is_seeded or first is second) and not looks_trained(first):
            return True
        task = registry.dense_task(data_spec.task)
        if task:
            network: Network | None = adapted(models[0], *sized(settings, data_spec, task), task, where)
        else:
            network = network_of(models[0], settings, data_spec, where)
    if not network or isinstance(network.module, Headed) or data_spec.classes not in (0, network.shapes.classes):
        return True
    _say_once(f"{where}: {settings.model} gives a trained model, which is used as it is. `finetune` would train it.")
    return False


def require_trainable(network: Network) -> None:
    if not any(parameter.requires_grad for parameter in network.parameters()):
        raise StillroomError(
            f"{network.where}: it is wholly frozen, so it cannot learn. Call requires_grad_(True) on the layers that "
            "are to be trained."
        )


def say_notes(network: Network) -> None:
    for note in network.notes:
        _say_once(note)


@cache
def _say_once(note: str) -> None:
    """A run builds the same network many times."""
    log.info("%s", note)
