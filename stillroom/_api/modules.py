"""The caller's own modules as networks and teachers."""

import copy
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from stillroom.core.compute.runtime import Runtime
from stillroom.core.compute.seeds import seeded
from stillroom.core.config.model_settings import ModelSettings
from stillroom.core.contracts.dense import DenseTask
from stillroom.core.contracts.model import Model
from stillroom.core.errors import StillroomError
from stillroom.core.models.assemble import network_for, require_trainable, say_notes
from stillroom.core.models.build import network_of, own_model
from stillroom.core.models.classes import match_classes
from stillroom.core.models.dense_build import adapted, as_classes, on_classifier, require_classes, sized
from stillroom.core.models.heads import Headed
from stillroom.core.models.inputs import DataSpec, InputSpec
from stillroom.core.models.loaders.engines import Engine, from_module
from stillroom.core.models.loaders.inference_files import inference_network
from stillroom.core.models.loaders.metadata import Metadata
from stillroom.core.models.network import Network
from stillroom.core.models.taps import evaluating
from stillroom.core.models.weights import weights_digest
from stillroom.core.teacher.preprocessing import with_checked_input
from stillroom.core.teacher.teacher import Teacher
from stillroom.core.training.job_builder import JobBuilder


def wrapped(module: nn.Module, settings: ModelSettings, builder: JobBuilder, where: str) -> Network:
    """A copy of `module`, from whichever device it is on. A backbone gets a linear head."""
    module, data_spec, is_student = getattr(module, "_orig_mod", module), builder.data_spec, where == "student"
    if _is_program(module):
        if is_student:
            raise StillroomError("student: TorchScript and exported modules can teach, but cannot be trained.")
        return _as_program(module, settings, data_spec, where)
    with seeded(builder.settings.seed):
        is_parallel = isinstance(module, nn.DataParallel | nn.parallel.DistributedDataParallel)
        own, given = copy.deepcopy(module.get_submodule("module") if is_parallel else module), builder.settings.data
        model = own_model(own, where, is_mean_open=not (builder.data.is_ready or given.mean or given.std))
        model = model if is_student else replace(model, is_pretrained=True)
        if isinstance(task := builder.task, DenseTask):
            network = _dense(model, *sized(settings, data_spec, task), task, where)
        else:
            network = network_of(model, settings, data_spec, where)
    if is_student:
        require_trainable(network)
    return _fed_as_they_come(network, settings, builder)


def _dense(model: Model, settings: ModelSettings, data_spec: DataSpec, task: DenseTask, where: str) -> Network:
    if network := adapted(model, settings, data_spec, task, where):
        require_classes(network, data_spec)
        return network
    if where != "student":
        raise StillroomError(
            f"teacher: it is a classifier, and the task is {data_spec.task}. Build on it first, and teach with the "
            'result\'s student: distill(None, teacher, train, recipe="labels-only").'
        )
    return on_classifier(network_of(model, settings, as_classes(data_spec), where), data_spec, task, settings.neck)


def teacher_network(teacher: Any, settings: ModelSettings, builder: JobBuilder) -> Network:
    """From a module or a path, ready to teach as it is."""
    data = builder.data
    # A Dataset may lack its last classes, and numbers them if it has no names.
    is_numbered = data.classes == tuple(map(str, range(len(data.classes))))
    data_spec = replace(builder.data_spec, classes=0, names=() if is_numbered else data.classes)
    if isinstance(teacher, str | os.PathLike):
        settings = settings.model_copy(update={"weights": Path(teacher).expanduser()})
        data_spec = replace(data_spec, classes=0 if data.is_ready else len(data.classes))
        network = network_for(settings, data_spec, builder.registry, "teacher", None)
        network = _fed_as_they_come(network, settings, builder)
    else:
        network = wrapped(teacher, settings, builder, "teacher")
        if isinstance(network.module, Headed) and not isinstance(teacher, Headed):
            raise StillroomError(
                "teacher: it is a backbone with no classifier. Fit one first, and teach with the result's student: "
                'distill(None, teacher, train, recipe="alone").'
            )
        match_classes(network, data_spec, will_train=False)
        network = _fed_as_they_come(network, settings, builder) if network.program else network
        say_notes(network)
    return with_checked_input(network, data, builder.task)


def teachers_of(teachers: list[Any], builder: JobBuilder) -> list[Teacher]:
    """Each is a module, or a path that `teacher.weights` could name."""
    sections: Any = builder.settings.teacher
    sections = sections if isinstance(sections, list) else [sections] * len(teachers)
    if len(sections) != len(teachers):
        raise StillroomError(f"settings: it describes {len(sections)} teachers, but {len(teachers)} were passed.")
    runtime = Runtime.choose(builder.settings.runtime)
    return [
        Teacher(teacher_network(teacher, settings, builder), runtime, settings.weight)
        for teacher, settings in zip(teachers, sections, strict=True)
        if settings.weight > 0
    ]


def _is_program(module: nn.Module) -> bool:
    """The module of an exported program is told from other graphs by its refusal to change its mode."""
    if isinstance(module, torch.fx.GraphModule):
        try:
            with evaluating(module):
                pass
        except NotImplementedError:
            return True
    return isinstance(module, torch.jit.ScriptModule)


def _as_program(module: nn.Module, settings: ModelSettings, data_spec: DataSpec, where: str) -> Network:
    identity = weights_digest(module) + str(getattr(module, "code", ""))

    @torch.no_grad()
    def opened(device: torch.device) -> Engine:
        return from_module(copy.deepcopy(module).to(device))

    return inference_network(opened, identity, Metadata(), settings, data_spec, where)


def _fed_as_they_come(network: Network, settings: ModelSettings, builder: JobBuilder) -> Network:
    """A Dataset's tensors are normalised only where the settings say so."""
    data, given = builder.data, builder.settings.data
    if not data.is_ready or settings.mean or settings.std or given.mean or given.std:
        return network
    channels = network.spec.channels
    spec = InputSpec(network.spec.size, (0.0,) * channels, (1.0,) * channels)
    return network if spec == network.spec else network.rebuilt(spec=spec)


def class_count(student: Network, builder: JobBuilder, names_are_known: bool) -> int:
    """A Dataset may lack its last classes, so its labels give only a least count."""
    data, classes, in_data = builder.data, student.shapes.classes, len(builder.data.classes)
    if not names_are_known and data.train.labels.ndim == 1:
        in_data = int(max(data.train.labels.max(), data.validation.labels.max())) + 1
    for teacher in builder.teachers:
        if teacher.shapes.classes != classes:
            raise StillroomError(
                f"The teacher has {teacher.shapes.classes} classes, the student {classes} and the data {in_data}. "
                "Fine-tune the teacher to your classes first: give it a new classifier and call "
                'distill(None, teacher, train, recipe="alone").'
            )
    if in_data > classes or (names_are_known and in_data not in (0, classes)):
        raise StillroomError(f"The student has {classes} classes, but the data has {in_data}.")
    return classes
