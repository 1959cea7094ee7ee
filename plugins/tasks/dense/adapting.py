"""A module that is a segmenter or a detector already, as a network with its weights."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from torch import nn

from stillroom.core.contracts.model import Model
from stillroom.core.errors import StillroomError
from stillroom.core.models.heads import fresh_head
from stillroom.core.models.inputs import InputSpec, probe_for, takes
from stillroom.core.models.loaders.checkpoint_files import Checkpoint
from stillroom.core.models.loaders.factories import make_model
from stillroom.core.models.loaders.state_dicts import best_offer, require_fit
from stillroom.core.models.source import ModelSource
from stillroom.core.models.wrapping import input_spec, note_origin
from stillroom.plugins.tasks.dense.adapter import Adapter
from stillroom.plugins.tasks.dense.finished import with_query_head
from stillroom.plugins.tasks.dense.network import DenseNetwork
from stillroom.plugins.tasks.dense.own_classes import with_the_datas_classes
from stillroom.plugins.tasks.dense.queries import is_query_detector

if TYPE_CHECKING:
    from stillroom.plugins.tasks.dense.task import DenseTask

_USUAL_DIVISOR = 32


class _OtherClassesError(StillroomError):
    pass


def of_the_task(source: ModelSource, task: "DenseTask", will_train: bool) -> DenseNetwork | None:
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
        return with_query_head(model, source)
    if (network := adapted(model, source, task, will_train)) is None:
        return None
    if found := checkpoint or (model.weights and Checkpoint(Path(settings.model), {"": dict(model.weights)})):
        try:
            load_weights(network, found, settings.weights_key, model.dropped, will_train)
        except _OtherClassesError:
            if not (published := _as_published(found, source, task)):
                raise
            network = published
    if not will_train:
        is_published = type(model.module).__module__.startswith("torchvision.")
        if is_published and network.shapes.classes == len(names := task.published_classes()) != source.data.classes:
            network.info.names = names
            network.info.notes += (f"{where}: its classes are taken to be those of torchvision's weights.",)
        network = with_the_datas_classes(network, source)
    if network.shapes.classes != source.data.classes:
        raise StillroomError(
            f"{where}: it has {network.shapes.classes} classes, but the data has {source.data.classes}. Build "
            "it with as many; a factory is told the number if it takes `num_classes`."
        )
    return network


def with_classes(source: ModelSource, count: int) -> ModelSource:
    return replace(source, data=replace(source.data, classes=count))


def _as_published(checkpoint: Checkpoint, source: ModelSource, task: "DenseTask") -> DenseNetwork | None:
    """With as many classes as torchvision's published weights have, if the checkpoint fits that."""
    model = make_model(asked := with_classes(source, len(task.published_classes())), checkpoint.channels)
    with suppress(_OtherClassesError):
        if network := adapted(model, asked, task, will_train=False):
            load_weights(network, checkpoint, source.settings.weights_key, model.dropped, will_train=False)
            return network
    return None


def adapted(model: Model, source: ModelSource, task: "DenseTask", will_train: bool) -> DenseNetwork | None:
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


def load_weights(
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
