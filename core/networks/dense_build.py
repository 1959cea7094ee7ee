"""Builds the network of a dense task: from a model of that task, or on a classifier."""

from dataclasses import replace
from pathlib import Path

from stillroom.core.config.model_settings import ModelSettings, TapSettings
from stillroom.core.contracts.dense import Adapter, DenseTask
from stillroom.core.contracts.model import Model
from stillroom.core.errors import StillroomError
from stillroom.core.networks.build import input_spec, note_origin
from stillroom.core.networks.checkpoints import Checkpoint
from stillroom.core.networks.dense import DenseNetwork
from stillroom.core.networks.encoder import Stages
from stillroom.core.networks.inputs import Demand, probe_for, takes
from stillroom.core.networks.loading import load_dense
from stillroom.core.networks.network import Network

_SMALL_ENCODER, _LARGE_ENCODER = 500_000, 2_500_000
_USUAL_DIVISOR = 32


def adapted(model: Model, settings: ModelSettings, demand: Demand, task: DenseTask, where: str) -> DenseNetwork | None:
    """None for a model that is not the task's. Its heads fit the data's classes only if its factory made them so."""
    spec = input_spec(model, settings, demand, where)
    if not settings.size and not takes(model.module, spec.channels, spec.size):
        # A decoder that joins maps of its encoder often needs sides that halve evenly.
        rows, columns = (_USUAL_DIVISOR * max(1, round(side / _USUAL_DIVISOR)) for side in spec.size)
        spec = replace(spec, size=(rows, columns))
    images, module = probe_for(model.module, spec.channels, spec.size), model.module
    adapter = module if isinstance(module, Adapter) else task.adapter(module, images, demand.classes)
    if adapter is None:
        return None
    network = DenseNetwork(adapter, spec, settings.taps, where)
    note_origin(network, model, settings, demand)
    network.task = demand.task
    return network


def give_weights(
    network: DenseNetwork, model: Model, checkpoint: Checkpoint | None, settings: ModelSettings, will_train: bool
) -> None:
    published = model.weights and Checkpoint(Path(settings.model), {"": dict(model.weights)})
    if found := checkpoint or published:
        load_dense(network, found, settings.weights_key, model.dropped, will_train)


def require_classes(network: DenseNetwork, demand: Demand) -> None:
    if network.shapes.classes != demand.classes:
        raise StillroomError(
            f"{network.where}: it has {network.shapes.classes} classes, but the data has {demand.classes}. Build it "
            "with as many; a factory is told the number if it takes `num_classes`."
        )


def on_classifier(classifier: Network, demand: Demand, task: DenseTask, width: int | None) -> DenseNetwork:
    """The task's built-in model, which takes `classifier` over."""
    if classifier.cut:
        raise StillroomError(f"{classifier.where}: a classifier that was cut cannot be built on.")
    encoder = Stages(classifier)
    parameters = sum(parameter.numel() for parameter in encoder.parameters())
    width = width or 32 * (1 + (parameters > _SMALL_ENCODER) + (parameters > _LARGE_ENCODER))
    adapter = task.built_on(encoder, classifier.probe(), demand.classes, width)
    network = DenseNetwork(adapter, classifier.spec, TapSettings(), classifier.where)
    network.options, network.is_pretrained = classifier.options, classifier.is_pretrained
    network.task, network.neck = demand.task, width
    network.notes = (f"{network.where}: it is a classifier, so layers for {demand.task} are built on its stages.",)
    return network


def sized(settings: ModelSettings, demand: Demand, task: DenseTask) -> tuple[ModelSettings, Demand]:
    """With input sizes that the task's models take."""
    size = settings.size and task.input_size(settings.size)
    return settings.model_copy(update={"size": size}), replace(demand, size=task.input_size(demand.size))


def as_classes(demand: Demand) -> Demand:
    """For the classifier that will be built on. Its head goes, but must not be taken for one score."""
    return replace(demand, task=Demand.task, names=(), classes=max(2, demand.classes))
