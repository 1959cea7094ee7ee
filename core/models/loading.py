"""A network from its source: by the loader for that kind of source, and with the head of the data's task."""

import logging
from collections.abc import Callable
from functools import cache
from typing import Any

import torch

from stillroom.core.errors import StillroomError
from stillroom.core.models.architecture import architecture
from stillroom.core.models.classes import match_classes
from stillroom.core.models.classifier import Classifier
from stillroom.core.models.heads import Headed
from stillroom.core.models.inputs import InputSpec
from stillroom.core.models.loaders.factories import load_from_factory, make_model
from stillroom.core.models.loaders.formats import PROGRAMS
from stillroom.core.models.loaders.inference_files import (
    is_inference_module,
    load_inference_file,
    load_inference_module,
)
from stillroom.core.models.loaders.library_folders import load_timm_folder, load_transformers_folder
from stillroom.core.models.loaders.state_dicts import headless
from stillroom.core.models.network import Network
from stillroom.core.models.saved import load_network
from stillroom.core.models.source import ModelSource
from stillroom.core.models.training_signs import looks_trained

log = logging.getLogger(__name__)


def load_model(source: ModelSource) -> Network:
    settings, where, task = source.settings, source.where, source.registry.task(source.data.task)
    network: Network = task.network(source, load_classifier)
    if source.will_train and network.inference_model:
        raise StillroomError(
            f"{where}: {settings.weights or 'it'} can only be run, so it can teach as it is but cannot be trained. "
            "To train it, give its architecture as `model` and its state dict as `weights`."
        )
    if getattr(settings, "finetune", False):
        if not (network.info.is_pretrained or source.is_users):
            raise StillroomError(f"{where}: `finetune` needs `weights` or `pretrained: true` to start from.")
        network.requires_grad_(True)
    match_classes(network, source.data, source.will_train, task.has_one_class)
    if source.will_train:
        require_trainable(network)
    say_notes(network)
    network.info.settings, network.info.head = architecture(settings)
    framing = task.stretches, source.data.size, source.data.pixel_range, len(source.data.mean) == 1
    network.info.framing = dict(zip(("stretch", "stored_size", "pixel_range", "grey"), framing, strict=True))
    is_foundation = getattr(settings, "finetune", False) == "head"  # It knows only its own normalisation.
    if source.data.is_ready and source.data.is_measured and not (settings.mean or settings.std or is_foundation):
        channels = network.spec.channels
        spec = InputSpec(network.spec.size, (0.0,) * channels, (1.0,) * channels)
        return network if spec == network.spec else network.rebuilt(spec=spec)
    return network


def load_classifier(source: ModelSource) -> Classifier:
    if source.module is not None and source.kind != "checkpoint":
        raise StillroomError(f"{source.where}.weights: a module takes a checkpoint, and not {source.settings.weights}.")
    is_frozen_graph = source.module is not None and is_inference_module(source.module)
    network = (load_inference_module if is_frozen_graph else _LOADERS[source.kind])(source)
    if isinstance(network.module, Headed) and not (source.kind == "export" or isinstance(source.module, Headed)):
        if source.kind != "transformers" and source.settings.weights:
            return network
        if not source.will_train:
            raise headless(network, f"{source.where}: it is a backbone with no classifier")
        network.info.notes += (f"{source.where}: it has no classifier, so a linear one is added.",)
    return network


def _from_export(source: ModelSource) -> Classifier:
    assert source.settings.weights
    network = load_network(source.settings.weights, source.registry, source.where)
    if not isinstance(network, Classifier):
        raise StillroomError(
            f"{source.where}.weights: {source.settings.weights} is a model for another task, {network.info.task}."
        )
    return network


_LOADERS: dict[str, Callable[[ModelSource], Classifier]] = {
    "checkpoint": load_from_factory,
    "export": _from_export,
    "timm": load_timm_folder,
    "transformers": load_transformers_folder,
} | dict.fromkeys(PROGRAMS, load_inference_file)


def is_trained_here(source: ModelSource) -> bool:
    """Of a teacher. As its settings say, unless the user's own code gives a finished model for these classes.

    Such a factory gives the same weights whatever the seed. One that loads a backbone under a new head does not.
    """
    settings: Any = source.settings
    if not settings.is_trained_here or settings.finetune or settings.train or not source.is_users:
        return settings.is_trained_here
    if source.module is not None:
        return False
    modules, is_seeded = [], False
    with torch.random.fork_rng([]):
        for seed in (1, 2):
            torch.default_generator.manual_seed(seed)
            modules.append(make_model(source).module)
            is_seeded |= torch.initial_seed() != seed
        first, second = modules
        if not all(map(torch.equal, first.state_dict().values(), second.state_dict().values())):
            return True
        if (is_seeded or first is second) and not looks_trained(first):
            return True
        try:
            network = source.registry.task(source.data.task).network(source, load_classifier)
        except StillroomError:  # It lacks the task's head. Any other fault shows again when it is built to be trained.
            return True
    if source.data.classes not in (0, network.shapes.classes):
        return True
    _say_once(
        f"{source.where}: {settings.model} gives a trained model, which is used as it is. `finetune` would train it."
    )
    return False


def require_trainable(network: Network) -> None:
    if not any(parameter.requires_grad for parameter in network.parameters()):
        raise StillroomError(
            f"{network.where}: it is wholly frozen, so it cannot learn. Call requires_grad_(True) on the layers that "
            "are to be trained."
        )


def say_notes(network: Network) -> None:
    for note in network.info.notes:
        _say_once(note)


@cache
def _say_once(note: str) -> None:
    """A run builds the same network many times."""
    log.info("%s", note)
