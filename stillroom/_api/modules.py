"""The caller's own modules as networks and teachers."""

import copy
from typing import Any

from torch import nn

from stillroom.core.compute.runtime import Runtime
from stillroom.core.compute.seeds import seeded
from stillroom.core.config.model_settings import ModelSettings
from stillroom.core.contracts.model import Model
from stillroom.core.errors import StillroomError
from stillroom.core.networks.build import input_spec
from stillroom.core.networks.history import looks_trained
from stillroom.core.networks.inputs import InputSpec
from stillroom.core.networks.network import Network
from stillroom.core.teaching.teacher import Teacher
from stillroom.core.training.job_builder import JobBuilder


def wrapped(module: nn.Module, settings: ModelSettings, builder: JobBuilder, where: str) -> Network:
    with seeded(builder.settings.seed):
        own = copy.deepcopy(getattr(module, "_orig_mod", module)).float().cpu()
        is_ready = builder.data.digest is None and settings == type(settings)() and not builder.settings.data.mean
        spec = InputSpec(builder.data.size, builder.data.mean, builder.data.std)
        network = Network(
            own,
            spec if is_ready else input_spec(Model(own), settings, builder.demand, where),
            settings.taps,
            where,
        )
        network.is_pretrained = looks_trained(own)
        return network


def teachers_of(modules: list[Any], builder: JobBuilder) -> list[Teacher]:
    described = builder.settings.teacher
    described = described if isinstance(described, list) else [described] * len(modules)  # type: ignore[list-item]
    if len(described) != len(modules):
        raise StillroomError(f"settings: it describes {len(described)} teachers, but {len(modules)} were passed.")
    runtime = Runtime.choose(builder.settings.runtime)
    return [
        Teacher(wrapped(module, settings, builder, "teacher"), runtime, settings.weight)
        for module, settings in zip(modules, described, strict=True)
        if settings.weight > 0
    ]


def class_count(student: Network, builder: JobBuilder, names_are_known: bool) -> int:
    """A Dataset may lack its last classes, so its labels give only a least count."""
    classes, in_data = student.shapes.classes, len(builder.data.classes)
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
