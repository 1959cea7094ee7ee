"""Builds the network of a dense task: from a model of that task, or on a classifier."""

from dataclasses import replace
from pathlib import Path

from stillroom.core.config.model_settings import ModelSettings, TapSettings
from stillroom.core.contracts.dense import Adapter, DenseTask
from stillroom.core.contracts.model import Model
from stillroom.core.errors import StillroomError
from stillroom.core.models.build import input_spec, note_origin
from stillroom.core.models.dense import DenseNetwork
from stillroom.core.models.encoder import Stages
from stillroom.core.models.inputs import DataSpec, probe_for, takes
from stillroom.core.models.loaders.checkpoint_files import Checkpoint
from stillroom.core.models.loaders.state_dicts import load_dense
from stillroom.core.models.network import Network

_SMALL_ENCODER, _LARGE_ENCODER = 500_000, 2_500_000
_USUAL_DIVISOR = 32


def adapted(
    model: Model, settings: ModelSettings, data_spec: DataSpec, task: DenseTask, where: str
) -> DenseNetwork | None:
    """None for a model that is not the task's. Its heads fit the data's classes only if its factory made them so."""
    spec = input_spec(model, settings, data_spec, where)
    if not settings.size and not takes(model.module, spec.channels, spec.size):
        # A decoder that joins maps of its encoder often needs sides that halve evenly.
        rows, columns = (_USUAL_DIVISOR * max(1, round(side / _USUAL_DIVISOR)) for side in spec.size)
        spec = replace(spec, size=(rows, columns))
    images, module = probe_for(model.module, spec.channels, spec.size), model.module
    adapter = module if isinstance(module, Adapter) else task.adapter(module, images, data_spec.classes)
    if adapter is None:
        return None
    network = DenseNetwork(adapter, spec, settings.taps, where)
    note_origin(network, model, settings, data_spec)
    network.task = data_spec.task
    return network


def give_weights(
    network: DenseNetwork, model: Model, checkpoint: Checkpoint | None, settings: ModelSettings, will_train: bool
) -> None:
    published = model.weights and Checkpoint(Path(settings.model), {"": dict(model.weights)})
    if found := checkpoint or published:
        load_dense(network, found, settings.weights_key, model.dropped, will_train)


def require_classes(network: DenseNetwork, data_spec: DataSpec) -> None:
    if network.shapes.classes != data_spec.classes:
        raise StillroomError(
            f"{network.where}: it has {network.shapes.classes} classes, but the data has {data_spec.classes}. Build it "
            "with as many; a factory is told the number if it takes `num_classes`."
        )


def on_classifier(classifier: Network, data_spec: DataSpec, task: DenseTask, width: int | None) -> DenseNetwork:
    """The task's built-in model, which takes `classifier` over."""
    if classifier.cut:
        raise StillroomError(f"{classifier.where}: a classifier that was cut cannot be built on.")
    encoder = Stages(classifier)
    parameters = sum(parameter.numel() for parameter in encoder.parameters())
    width = width or 32 * (1 + (parameters > _SMALL_ENCODER) + (parameters > _LARGE_ENCODER))
    adapter = task.built_on(encoder, classifier.probe(), data_spec.classes, width)
    network = DenseNetwork(adapter, classifier.spec, TapSettings(), classifier.where)
    network.options, network.is_pretrained = classifier.options, classifier.is_pretrained
    network.task, network.neck = data_spec.task, width
    network.notes = (f"{network.where}: it is a classifier, so layers for {data_spec.task} are built on its stages.",)
    return network


def sized(settings: ModelSettings, data_spec: DataSpec, task: DenseTask) -> tuple[ModelSettings, DataSpec]:
    """With input sizes that the task's models take."""
    size = settings.size and task.input_size(settings.size)
    return settings.model_copy(update={"size": size}), replace(data_spec, size=task.input_size(data_spec.size))


def as_classes(data_spec: DataSpec) -> DataSpec:
    """For the classifier that will be built on. Its head goes, but must not be taken for one score."""
    return replace(data_spec, task=DataSpec.task, names=(), classes=max(2, data_spec.classes))
