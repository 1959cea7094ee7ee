"""Deals the settings out to the stages. Each gets only what it uses, and can read nothing else."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from torch import nn

from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.config.settings import RuntimeSettings, Settings, TrainSettings
from stillroom.core.config.student_settings import Limit
from stillroom.core.contracts.recipe import Recipe
from stillroom.core.contracts.strategy import Trial
from stillroom.core.data.store import Data
from stillroom.core.experiment.training import Training
from stillroom.core.experiment.workspace import RESOURCES
from stillroom.core.models.network import Network
from stillroom.core.registry import Registry
from stillroom.core.search.baseline import matched_baseline
from stillroom.core.search.driver import make_strategy
from stillroom.core.search.spec import SearchSpec
from stillroom.core.search.students import smallest_students
from stillroom.core.teacher.live import LiveTeacher
from stillroom.core.teacher.teacher import Teacher
from stillroom.core.training.setup import Setup
from stillroom.core.training.students import Students, member_settings
from stillroom.core.training.teacher_spec import TeacherSpec


@dataclass(frozen=True)
class Experiment:
    settings: Settings
    registry: Registry
    data: Data
    teachers: Sequence[Teacher] = ()
    fitting: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    modules: Mapping[int | str, nn.Module] = field(default_factory=dict)
    """A caller's own: `student`, and each teacher by its place."""

    @cached_property
    def setup(self) -> Setup:
        settings, data = self.settings, self.settings.data
        runtime = RuntimeSettings(**settings.runtime.model_dump(exclude=RESOURCES))
        return Setup(
            self.data, self.registry, settings.seed, settings.train, runtime, data.augment, data.mean, data.std
        )

    @cached_property
    def students(self) -> Students:
        return Students(self.setup, self.settings.student, self.teachers, self.modules.get("student"), self.fitting)

    @cached_property
    def search(self) -> SearchSpec:
        settings = self.settings
        named = load_recipe(settings.recipe, self.registry) if settings.recipe else None
        return SearchSpec(self.students, settings.search, named, "augment" in settings.data.model_fields_set)

    @cached_property
    def alone(self) -> Recipe:
        return load_recipe(self.setup.task.alone, self.registry)

    @cached_property
    def teacher_specs(self) -> list[TeacherSpec]:
        specs = []
        for index, teacher in enumerate(teachers := self.settings.teachers):
            setup = self.setup.for_stage([teacher], self.alone)
            setup = setup if teacher.is_trained_here else replace(setup, train=TrainSettings())
            where, own = (
                "teacher" if len(teachers) == 1 else f"teacher.{index}",
                teacher.model_copy(update={"weight": 1}),
            )
            specs.append(TeacherSpec(setup, own, index, where, self.alone, self.modules.get(index)))
        return specs

    def with_teachers(self, networks: Sequence[Network | Callable[[], Network]]) -> "Experiment":
        pairs = zip(networks, self.settings.teachers, strict=True)
        return replace(self, teachers=[LiveTeacher(x, self.settings.runtime, each.weight) for x, each in pairs])

    def rehearsed(self) -> "Experiment":
        """Builds all that a run will need, so that a mistake shows before any training.

        The teachers are as they are before any training here. Under a limit the student is the smallest.
        """
        untrained = self.with_teachers([spec.network() for spec in self.teacher_specs])
        untrained = replace(untrained, fitting=smallest_students(untrained.students))
        make_strategy(untrained.search)
        return untrained

    @property
    def candidates(self) -> Students:
        """What `fitting_students` chooses among."""
        setup = replace(self.setup.for_stage(self.settings.students), train=TrainSettings())
        return replace(self.students, setup=setup)

    def training(self, recipe: Recipe, **how: Any) -> Training:
        """The recipe's name, the limit and the candidates that it does not use make no difference to it."""
        recipe, student = self.students.placed(recipe).model_copy(update={"name": "student"}), self.settings.student
        members = [member for member in recipe.students.values() if not member.cut]
        used = [x for x in student.candidates if any((x.model, x.options) == (m.model, m.options) for m in members)]
        setup = self.setup.for_stage([member_settings(student, member) for member in members], recipe)
        student = student.model_copy(update={"limit": Limit(), "candidates": used})
        teachers = () if how.get("is_baseline") and len(members) == len(recipe.students) else self.teachers
        return Training(
            replace(self.students, setup=setup, settings=student, teachers=teachers, fitting={}), recipe, **how
        )

    def trial(self, trial: Trial) -> Training:
        recipe = trial.recipe.updated({"train": {"epochs": trial.epochs}})
        return self.training(recipe, seed=trial.seed, start=trial.start, snapshots=trial.snapshots, is_trial=True)

    def baseline(self, seed: int = 0) -> Training:
        """The one that the settings alone give. Under a limit it has the shape of the likeliest student."""
        placed = self.students.placed(self.alone)
        recipe = matched_baseline(self.search, placed, "student") if self.fitting else placed
        return self.training(recipe, seed=seed, is_baseline=True)

    def matched_baseline(self, recipe: Recipe, member: str, earlier_epochs: float | None) -> Training | None:
        """For a recipe that changes what needs no teacher, such as the rate. None if it would repeat `baseline`.

        A recipe that goes on from a trial holds only the settings of its last stretch, after `earlier_epochs`.
        """
        matched = matched_baseline(self.search, recipe, member)
        if earlier_epochs is not None:
            epochs = earlier_epochs + self.students.job(recipe).settings.epochs
            matched = matched.model_copy(update={"train": {"epochs": epochs}})
        if matched.students == self.alone.students:
            own, usual = self.students.job(matched), self.students.job(self.alone)
            if (own.settings, own.augmentation) == (usual.settings, usual.augmentation):
                return None
        return self.training(matched, is_baseline=True) if self.data.train.labeled else None
