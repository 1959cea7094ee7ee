"""Turns settings and a data store into teachers and jobs for the loop."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from stillroom.core.compute.runtime import Runtime
from stillroom.core.compute.seeds import seeded
from stillroom.core.config.model_settings import ModelSettings, TeacherSettings
from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.config.settings import Settings
from stillroom.core.config.student_settings import StudentSettings
from stillroom.core.contracts.recipe import Member, Recipe
from stillroom.core.contracts.task import Task
from stillroom.core.data.store import Data
from stillroom.core.errors import StillroomError
from stillroom.core.models.assemble import is_trained_here, network_for
from stillroom.core.models.build import DataSpec, per_channel
from stillroom.core.models.network import Network
from stillroom.core.pruning.pruner import Pruner
from stillroom.core.registry import Registry
from stillroom.core.teacher.teacher import Teacher
from stillroom.core.training.cohort import Cohort
from stillroom.core.training.job import Job

_DEFAULT_RECIPES = 3
_LEAST_SIDE_FOR_MAPS = 64
"""On smaller images the teacher's maps double the time, and add nothing to a start from its weights."""
_PLAIN = Member(sources={})


def member_settings(student: StudentSettings, member: Member) -> ModelSettings:
    sized = {"size": member.size} if member.size else {}
    if member.model is None:
        return student.model_copy(update={"options": student.options | member.options} | sized)
    for listed in student.candidates:
        if (listed.model, listed.options) == (member.model, member.options):
            return listed.model_copy(update=sized)
    return ModelSettings(model=member.model, options=member.options, size=member.size)


@dataclass(frozen=True)
class JobBuilder:
    settings: Settings
    registry: Registry
    data: Data
    teachers: Sequence[Teacher] = ()
    cache: Path | None = None
    own_student: Callable[[Member, int], Network] | None = None
    """Makes the student where it is a caller's module, which no settings describe."""
    fitting: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """The students that keep `student.limit`, likeliest first: by a short name, the keys of a recipe's student."""

    @property
    def classes(self) -> tuple[str, ...]:
        """Where the data names none, they are the teacher's: by name if it has names, or else by number."""
        if not self.data.classes and not self.teachers:
            raise StillroomError("data.source: no image has a label, so a teacher with weights is needed.")
        return self.data.classes or self.teachers[0].names or tuple(map(str, range(self.teachers[0].shapes.classes)))

    @property
    def task(self) -> Task:
        return self.registry.task(self.data.task)

    @property
    def data_spec(self) -> DataSpec:
        data, given = self.data, self.settings.data
        channels = max(data.channels, len(given.mean or ()), len(given.std or ()))
        mean = per_channel(given.mean or data.mean, channels, "data.mean")
        std, is_measured = per_channel(given.std or data.std, channels, "data.std"), not (given.mean or given.std)
        return DataSpec(
            len(data.classes), data.size, mean, std, names=data.classes, task=data.task, is_measured=is_measured
        )

    def network(self, settings: ModelSettings, where: str, classes: int | None) -> Network:
        """With `classes`, the network is about to be trained, and gets a classifier of that size."""
        return network_for(settings, self.data_spec, self.registry, where, classes)

    def trains_teacher(self, index: int) -> bool:
        return is_trained_here(self.settings.teachers[index], self.data_spec, self.registry, self._where(index))

    def _where(self, index: int) -> str:
        return "teacher" if len(self.settings.teachers) == 1 else f"teacher.{index}"

    def teacher_network(self, index: int) -> Network:
        """As it is before any training here."""
        classes = len(self.classes) if self.trains_teacher(index) else None
        with seeded(self.settings.seed, "teacher", index):
            return self.network(self.settings.teachers[index], self._where(index), classes)

    def with_teachers(self, networks: Sequence[Network]) -> "JobBuilder":
        runtime = Runtime.choose(self.settings.runtime)
        weights = [teacher.weight for teacher in self.settings.teachers]
        return replace(self, teachers=[Teacher(n, runtime, w) for n, w in zip(networks, weights, strict=True)])

    @cached_property
    def recipe(self) -> Recipe:
        """The one that the settings name, or else the first of the task's that these networks and data allow.

        By default, a relative of the teacher that has no weights of its own starts from the teacher's.
        """
        if self.settings.recipe:
            return self.placed(load_recipe(self.settings.recipe, self.registry))
        names = (self.task.taught if self.teachers else self.task.untaught)[:_DEFAULT_RECIPES]
        recipes = [load_recipe(name, self.registry) for name in names]
        if self._is_heir():
            recipes = [recipe.with_students({"start": "teacher"}) for recipe in recipes]
            if min(self.data.size) < _LEAST_SIDE_FOR_MAPS:
                recipes.sort(key=lambda recipe: "maps" in recipe.needs(self.registry))
        for recipe in recipes[:-1]:
            with suppress(StillroomError):
                return self.dry_run(recipe).job.recipe
        return self.placed(recipes[-1])

    def _is_heir(self) -> bool:
        if not self.can_inherit or self.settings.student.is_chosen or self._has_weights(_PLAIN):
            return False
        with seeded("weights"):
            return self.pruner.is_relative(self.student(_PLAIN, 0))

    def placed(self, recipe: Recipe) -> Recipe:
        """Under `student.model: auto`, with the likeliest student in the place of each that the recipe leaves open."""
        if not self.settings.student.is_chosen or not self.fitting:
            return recipe
        first = next(iter(self.fitting.values()))
        students = {name: first for name, member in recipe.students.items() if not (member.model or member.cut)}
        return recipe.updated({"students": students}) if students else recipe

    @property
    def can_inherit(self) -> bool:
        return bool(self.teachers) and not self.teachers[0].shapes.scores

    @cached_property
    def pruner(self) -> Pruner:
        if not self.teachers:
            raise StillroomError(
                "recipe: a student can be cut from a teacher or start from its weights only if there is one."
            )
        if not self.can_inherit:
            raise StillroomError(
                f"student: a model for {self.data.task} cannot be cut from its teacher or start from its weights. "
                "Name one, or list some in student.candidates."
            )
        return Pruner(self.teachers[0].unfolded(), self.data)

    def student(self, member: Member, place: int, shape_only: bool = False) -> Network:
        """With `shape_only`, no time is spent on its weights."""
        if member.cut:
            make = self.pruner.shape if shape_only else self.pruner.cut if member.inherits else self.pruner.fresh
            return make(member.cut, member.size)
        if self.own_student and member.model is None:
            network = self.own_student(member, place)
        else:
            network = self.network(member_settings(self.settings.student, member), "student", self.class_count)
        # Even for a shape, a teacher that has nothing to hand down must be refused.
        return self.pruner.inherited(network) if member.inherits and not (shape_only and self.can_inherit) else network

    @cached_property
    def class_count(self) -> int:
        """A caller's module may have more classes than its Dataset shows."""
        return self.own_student(_PLAIN, 0).shapes.classes if self.own_student else len(self.classes)

    @cached_property
    def _weighted(self) -> dict[str, bool]:
        return {}

    def _has_weights(self, member: Member) -> bool:
        """A factory or a caller's module may have them with no word of it in the settings."""
        if member.cut:
            return False
        if (key := member.model_dump_json(include={"model", "options"})) not in self._weighted:
            with seeded("weights"):
                self._weighted[key] = self.student(member, 0, shape_only=True).is_pretrained
        return self._weighted[key]

    def job(self, recipe: Recipe, **changes: Any) -> Job:
        recipe = self.placed(recipe)
        is_pretrained = any(map(self._has_weights, recipe.students.values()))
        return replace(self._job(recipe, self.student, is_pretrained), **changes)

    def _job(self, recipe: Recipe, build: Callable[[Member, int], Network], is_pretrained: bool) -> Job:
        settings = self.settings
        return Job(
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
            is_pretrained=is_pretrained,
        )

    def dry_run(self, recipe: Recipe) -> Cohort:
        """Everything that the recipe would train, or the error that it would meet."""
        job = self.job(recipe, build_student=partial(self.student, shape_only=True))
        if not self.data.train.labeled and not job.is_taught:
            raise StillroomError(f'recipe: "{recipe.name}" needs labels, and no training image has one.')
        return Cohort(job, Runtime.choose(job.runtime))

    def teacher_job(self, index: int, **changes: Any) -> Job:
        settings: TeacherSettings = self.settings.teachers[index]
        alone = load_recipe(self.task.alone, self.registry)
        job = self._job(alone, lambda member, place: self.teacher_network(index), settings.finetune)
        return replace(job, train=self.settings.train.updated(settings.train, "teacher.train"), **changes)

    def baseline_job(self, recipe: Recipe | None = None) -> Job:
        """The student on labels alone, for as many steps as a taught student takes on all the images."""
        job = self.job(recipe or load_recipe(self.task.alone, self.registry), teachers=())
        taught_steps = max(1, len(self.data.train) // job.batch_size)
        epochs = job.settings.epochs * (taught_steps / job.steps_per_epoch)
        return replace(job, recipe=job.recipe.updated({"train": {"epochs": epochs}}))

    @property
    def training_counts(self) -> np.ndarray:
        return self.task.counts(self.data.train.labels[: self.data.train.labeled], len(self.classes))
