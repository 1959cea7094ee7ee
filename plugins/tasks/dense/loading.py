"""Builds the network of a dense task: from a model of that task, or on a classifier."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import torch
from torch import nn

from stillroom.core.config.model_settings import TapSettings
from stillroom.core.contracts.model import Model
from stillroom.core.data.class_names import prompts
from stillroom.core.errors import StillroomError
from stillroom.core.models.card import card_settings, read_card
from stillroom.core.models.classifier import Classifier
from stillroom.core.models.heads import fresh_head
from stillroom.core.models.inputs import InputSpec, probe_for, takes
from stillroom.core.models.loaders.checkpoint_files import Checkpoint, read_checkpoint
from stillroom.core.models.loaders.factories import make_model
from stillroom.core.models.loaders.formats import PROGRAMS
from stillroom.core.models.loaders.inference_files import (
    PROGRAM,
    Dense,
    is_inference_module,
    load_inference_file,
    load_inference_module,
)
from stillroom.core.models.loaders.inference_model import InferenceModel
from stillroom.core.models.loaders.state_dicts import best_offer, require_fit
from stillroom.core.models.network import ModelInfo
from stillroom.core.models.source import ModelSource
from stillroom.core.models.taps import evaluating
from stillroom.core.models.wrapping import as_classifier, input_spec, note_origin
from stillroom.plugins.tasks.dense.adapter import Adapter
from stillroom.plugins.tasks.dense.encoder import Stages
from stillroom.plugins.tasks.dense.frozen import Frozen
from stillroom.plugins.tasks.dense.network import DenseNetwork
from stillroom.plugins.tasks.dense.own_classes import chosen_groups
from stillroom.plugins.tasks.dense.patches import Patches
from stillroom.plugins.tasks.dense.queries import Queries, QueryHead, is_query_detector

if TYPE_CHECKING:
    from stillroom.plugins.tasks.dense.task import DenseTask

_SMALL_ENCODER, _LARGE_ENCODER = 500_000, 2_500_000
_USUAL_DIVISOR = 32


class _OtherClassesError(StillroomError):
    pass


def load_dense(source: ModelSource, task: "DenseTask", classifier: Callable[[ModelSource], Classifier]) -> DenseNetwork:
    settings, where, name = source.settings, source.where, source.data.task
    if settings.weights and source.kind == "export" and (card := read_card(settings.weights))["task"] == name:
        return _from_export(settings.weights, card, source, task)
    if not (is_frozen := getattr(settings, "finetune", False) == "head"):
        source = replace(source, data=replace(source.data, size=task.input_size(source.data.size)))
        source = source.with_settings(size=settings.size and task.input_size(settings.size))
    if source.kind in PROGRAMS or (source.module is not None and is_inference_module(source.module)):
        return _with_the_datas_classes(_from_program(source, task), source)
    if source.kind == "transformers":
        source = source.with_settings(model=f"transformers:{settings.weights}", weights=None, pretrained=True)
    if source.kind == "checkpoint" and (network := _of_the_task(source, task, source.will_train and not is_frozen)):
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


def _of_the_task(source: ModelSource, task: "DenseTask", will_train: bool) -> DenseNetwork | None:
    """None for a classifier or a backbone."""
    settings, where, checkpoint = source.settings, source.where, source.checkpoint()
    if (model := make_model(source, checkpoint.channels if checkpoint else None)).is_backbone:
        return None
    if is_query_detector(model.module):
        if will_train:
            raise StillroomError(
                f"{where}: a detector of transformers cannot be trained here. It can teach, with published or saved "
                "weights and no `train` section."
            )
        return _with_query_head(model, source)
    if (network := _adapted(model, source, task, will_train)) is None:
        return None
    if found := checkpoint or (model.weights and Checkpoint(Path(settings.model), {"": dict(model.weights)})):
        try:
            _load_weights(network, found, settings.weights_key, model.dropped, will_train)
        except _OtherClassesError:
            if not (published := _as_published(found, source, task)):
                raise
            network = published
    if not will_train:
        is_published = type(model.module).__module__.startswith("torchvision.")
        if is_published and network.shapes.classes == len(names := task.published_classes()) != source.data.classes:
            network.info.names = names
            network.info.notes += (f"{where}: its classes are taken to be those of torchvision's weights.",)
        network = _with_the_datas_classes(network, source)
    if network.shapes.classes != source.data.classes:
        raise StillroomError(
            f"{where}: it has {network.shapes.classes} classes, but the data has {source.data.classes}. Build "
            "it with as many; a factory is told the number if it takes `num_classes`."
        )
    return network


def _with_classes(source: ModelSource, count: int) -> ModelSource:
    return replace(source, data=replace(source.data, classes=count))


def _as_published(checkpoint: Checkpoint, source: ModelSource, task: "DenseTask") -> DenseNetwork | None:
    """With as many classes as torchvision's published weights have, if the checkpoint fits that."""
    model = make_model(asked := _with_classes(source, len(task.published_classes())), checkpoint.channels)
    with suppress(_OtherClassesError):
        if network := _adapted(model, asked, task, will_train=False):
            _load_weights(network, checkpoint, source.settings.weights_key, model.dropped, will_train=False)
            return network
    return None


def _with_the_datas_classes(network: DenseNetwork, source: ModelSource) -> DenseNetwork:
    own = network.info.names if len(network.info.names) == network.shapes.classes else ()
    groups, warnings = chosen_groups(own, source, can_learn=False) if own != source.data.names else (None, ())
    if groups:
        network.select(groups)
        network.info.names, network.info.warnings = source.data.names, network.info.warnings + warnings
        network.info.notes += (f"{source.where}: its {len(own)} classes were matched with the data's by name.",)
    return network


def _from_program(source: ModelSource, task: "DenseTask") -> DenseNetwork:
    def wrap(program: InferenceModel, spec: InputSpec) -> DenseNetwork:
        try:
            adapter = task.adapter(program, probe_for(program, spec.channels, spec.size), program.expected_classes)
        except StillroomError as error:
            raise StillroomError(f"{source.where}: {error}") from None
        if adapter is None:
            raise StillroomError(f"{source.where}: it gives no map for each of {program.expected_classes} classes.")
        return DenseNetwork(adapter, spec, TapSettings(), source.where)

    load = load_inference_module if source.module is not None else load_inference_file
    network: Any = load(source, Dense(wrap, task.usual_scale))
    network.info.task = source.data.task
    return network


def _with_query_head(model: Model, source: ModelSource, assembly: Mapping[str, Any] | None = None) -> DenseNetwork:
    """`assembly` is that of a saved one."""
    data, spec, tokens, warnings = source.data, input_spec(model, source), None, tuple[str, ...]()
    if assembly:
        count, groups = assembly["classes"], assembly["groups"]
    elif model.tokenize:
        texts = prompts(data.names, dict(data.descriptions))
        if not (count := sum(map(len, texts))):
            raise StillroomError("data.classes: no name says what an image shows. Describe them in data.descriptions.")
        numbers, tokens = iter(range(count)), model.tokenize([text for each in texts for text in each])
        groups = [[next(numbers) for _ in each] for each in texts]
    else:
        groups, warnings = chosen_groups(model.names, source, can_learn=source.will_train)
        count = len(model.names)
        if groups is None and count != data.classes and not source.will_train:
            raise StillroomError(f"{source.where}: its classes have no names. Set {source.where}.finetune to true.")
        groups = groups or [[number] * (count == data.classes) for number in range(data.classes)]
    with torch.no_grad():
        features = (body := Queries(model.module, count, tokens))(probe_for(model.module, spec.channels, spec.size)[:1])
    network = DenseNetwork(Frozen(body, QueryHead(features, groups)), spec, TapSettings(), source.where)
    note_origin(network, model, source)
    network.info.task, network.info.names, network.info.warnings = data.task, data.names, warnings
    network.info.assembly, network.info.guessed = {"classes": count, "groups": groups}, ()
    return network


def _from_export(folder: Path, card: dict[str, Any], source: ModelSource, task: "DenseTask") -> DenseNetwork:
    """With the data's classes, which only a network that will train may be given in the place of its own."""
    source, assembly = replace(source, settings=card_settings(card)), card["assembly"]
    own = _with_classes(source, assembly.get("classes", source.data.classes))
    network: DenseNetwork | None
    if card["program"]:
        network = _from_program(own.with_settings(weights=folder / PROGRAM / Path(card["program"]["file"]).name), task)
        assert network.inference_model
        network.inference_model.is_bgr, network.info.notes = card["program"]["is_bgr"], ()
    elif card["neck"] or assembly.get("frozen"):
        model = make_model(asked := _as_encoder(source))
        network = _built_on(as_classifier(model, asked), source, task, card["neck"], bool(assembly))
        network.info.notes = ()
    elif is_query_detector((model := make_model(own)).module):
        network = _with_query_head(model, source, assembly)
    elif (network := _adapted(model, own, task, will_train=not assembly)) is None:
        raise StillroomError(f"{source.where}: {card['model']} is no longer a model for {card['task']}.")
    if not card["program"]:
        weights = read_checkpoint(folder / "model.safetensors", source.where)
        _load_weights(network, weights, None, model.dropped, source.will_train)
    if "groups" in assembly and not network.head_name:
        network.select(assembly["groups"])
    network.info.guessed, network.info.names = (), tuple(card["classes"])
    return network


def _adapted(model: Model, source: ModelSource, task: "DenseTask", will_train: bool) -> DenseNetwork | None:
    """None for a model that is not the task's."""
    spec, module = input_spec(model, source), model.module
    if not will_train:
        spec = _as_its_transform_has_it(module, spec, source, task)
    if not source.settings.size and not takes(module, spec.channels, spec.size):
        # A decoder that joins maps of its encoder often needs sides that halve evenly.
        rows, columns = (_USUAL_DIVISOR * max(1, round(side / _USUAL_DIVISOR)) for side in spec.size)
        spec = replace(spec, size=(rows, columns))
    images, classes = probe_for(module, spec.channels, spec.size), source.data.classes
    # A configuration of transformers, unlike a factory, is not told how many classes the data has.
    stated = getattr(getattr(module, "config", None), "num_labels", classes)
    adapter = module if isinstance(module, Adapter) else task.adapter(module, images, stated)
    if adapter and will_train and stated != classes and adapter.heads:
        module.set_submodule(adapter.heads[0], fresh_head(module.get_submodule(adapter.heads[0]), classes))
        adapter = task.adapter(module, images, classes)
    if adapter is None:
        return None
    network = DenseNetwork(adapter, spec, source.settings.taps, source.where)
    note_origin(network, model, source)
    network.info.task, network.info.names = source.data.task, model.names * (len(model.names) == adapter.classes)
    network.info.guessed *= not hasattr(getattr(module, "transform", None), "image_mean")
    return network


def _as_its_transform_has_it(module: nn.Module, spec: InputSpec, source: ModelSource, task: "DenseTask") -> InputSpec:
    """A finished detector of torchvision learnt behind a resizing and a normalisation of its own."""
    settings, own = source.settings, getattr(module, "transform", None)
    if own is None or not hasattr(own, "image_mean"):
        return spec
    height, width = source.data.size
    scale = min(own.min_size[-1] / min(height, width), own.max_size / max(height, width))
    size = own.fixed_size[::-1] if own.fixed_size else task.input_size((round(scale * height), round(scale * width)))
    mean, std = (tuple(map(float, values)) for values in (own.image_mean, own.image_std))
    return InputSpec(
        spec.size if settings.size else (size[0], size[1]),
        spec.mean if settings.mean else mean,
        spec.std if settings.std else std,
    )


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
    network.info.assembly = {"frozen": True} if is_frozen else {}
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
        raise _OtherClassesError(
            f"{where}: they are for another number of classes than the data's {network.shapes.classes}. "
            f"Fit them to yours: set {network.where}.finetune to true."
        )
    own.update(weights)
    network.stored.load_state_dict(own, strict=False)
    network.info.is_pretrained, network.info.names = True, ()
    network.info.notes += (f'{where}: took "{offer.label}" from {checkpoint.path.name}.',) * bool(offer.label)
    network.info.notes += (f"{where}: they are for other classes, so its head starts new.",) * bool(others)
