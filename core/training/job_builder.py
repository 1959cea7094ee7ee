"""Turns settings and a data store into teachers and jobs for the loop."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from stillroom.core.compute.runtime import Runtime
from stillroom.core.compute.seeds import seeded
from stillroom.core.config.model_settings import ModelSettings, TeacherSettings
from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.config.settings import Settings
from stillroom.core.contracts.recipe import Member, Recipe
from stillroom.core.contracts.task import Task
from stillroom.core.data.store import Data
from stillroom.core.errors import StillroomError
from stillroom.core.networks.assemble import network_for
from stillroom.core.networks.build import Demand, per_channel
from stillroom.core.networks.network import Network
from stillroom.core.registry import Registry
from stillroom.core.teaching.teacher import Teacher
from stillroom.core.training.job import Job


def chosen_recipe(settings: Settings, registry: Registry) -> Recipe:
    return load_recipe(settings.recipe or ("hinton" if settings.teachers else "label-smoothing"), registry)


def member_settings(student: ModelSettings, member: Member) -> ModelSettings:
    if member.model is None:
        return student.model_copy(update={"options": student.options | member.options})
    return ModelSettings(model=member.model, options=member.options)


@dataclass(frozen=True)
class JobBuilder:
    settings: Settings
    registry: Registry
    data: Data
    teachers: Sequence[Teacher] = ()
    cache: Path | None = None

    @property
    def classes(self) -> tuple[str, ...]:
        """Where the data names none, they are the teacher's, by number."""
        if not self.data.classes and not self.teachers:
            raise StillroomError("data.source: no image has a label, so a teacher with weights is needed.")
        return self.data.classes or tuple(map(str, range(self.teachers[0].shapes.classes)))

    @property
    def task(self) -> Task:
        return self.registry.task(self.data.task)

    @property
    def demand(self) -> Demand:
        data, given = self.data, self.settings.data
        channels = max(data.channels, len(given.mean or ()), len(given.std or ()))
        mean = per_channel(given.mean or data.mean, channels, "data.mean")
        return Demand(len(data.classes), data.size, mean, per_channel(given.std or data.std, channels, "data.std"))

    def network(self, settings: ModelSettings, where: str, classes: int | None) -> Network:
        """With `classes`, the network is about to be trained, and gets a classifier of that size."""
        return network_for(settings, self.demand, self.registry, where, classes)

    def teacher_network(self, index: int) -> Network:
        """As it is before any training here."""
        settings = self.settings.teachers[index]
        where = "teacher" if len(self.settings.teachers) == 1 else f"teacher.{index}"
        with seeded(self.settings.seed, "teacher", index):
            return self.network(settings, where, len(self.classes) if settings.is_trained_here else None)

    def with_teachers(self, networks: Sequence[Network]) -> "JobBuilder":
        runtime = Runtime.choose(self.settings.runtime)
        weights = [teacher.weight for teacher in self.settings.teachers]
        return replace(self, teachers=[Teacher(n, runtime, w) for n, w in zip(networks, weights, strict=True)])

    def job(self, recipe: Recipe, **changes: Any) -> Job:
        settings = self.settings

        def build(member: Member, index: int) -> Network:
            return self.network(member_settings(settings.student, member), "student", len(self.classes))

        job = Job(
            data=self.data,
            recipe=recipe,
            build_student=build,
            registry=self.registry,
            train=settings.train,
            teachers=self.teachers,
            augment=settings.data.augment,
            runtime=settings.runtime,
            seed=settings.seed,
            view_seed=settings.seed,
            cache=self.cache,
        )
        return replace(job, **changes)

    def teacher_job(self, index: int, **changes: Any) -> Job:
        settings: TeacherSettings = self.settings.teachers[index]
        return self.job(
            load_recipe("alone", self.registry),
            build_student=lambda member, place: self.teacher_network(index),
            train=self.settings.train.updated(settings.train, "teacher.train"),
            **changes,
        )

    def baseline_job(self, **changes: Any) -> Job:
        """The student on labels alone, for as many steps as a taught student takes on all the images."""
        job = self.job(load_recipe("alone", self.registry), teachers=(), **changes)
        taught_steps = max(1, len(self.data.train) // job.batch_size)
        epochs = job.train.epochs * (taught_steps / job.steps_per_epoch)
        return replace(job, train=job.train.updated({"epochs": epochs}))

    @property
    def training_counts(self) -> np.ndarray:
        return np.bincount(self.data.train.labels[: self.data.train.labeled], minlength=len(self.classes))
