"""Segmenters and detectors that can teach but not learn here: files, and detectors of transformers."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch

from stillroom.core.config.model_settings import TapSettings
from stillroom.core.contracts.model import Model
from stillroom.core.data.class_names import prompts
from stillroom.core.errors import StillroomError
from stillroom.core.models.inputs import InputSpec, probe_for
from stillroom.core.models.loaders.inference_files import (
    Dense,
    load_inference_file,
    load_inference_module,
)
from stillroom.core.models.loaders.inference_model import InferenceModel
from stillroom.core.models.source import ModelSource
from stillroom.core.models.wrapping import input_spec, note_origin
from stillroom.plugins.tasks.dense.frozen import Frozen
from stillroom.plugins.tasks.dense.network import DenseNetwork
from stillroom.plugins.tasks.dense.own_classes import chosen_groups
from stillroom.plugins.tasks.dense.queries import Queries, QueryHead

if TYPE_CHECKING:
    from stillroom.plugins.tasks.dense.task import DenseTask


def from_program(source: ModelSource, task: "DenseTask") -> DenseNetwork:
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


def with_query_head(model: Model, source: ModelSource, assembly: Mapping[str, Any] | None = None) -> DenseNetwork:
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
