"""Deals the settings out to the stages. Each gets only what it uses, and can read nothing else."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from torch import nn

from stillroom.core.config.model_settings import ModelSettings
from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.config.settings import RuntimeSettings, Settings, TrainSettings
from stillroom.core.config.student_settings import Limit
from stillroom.core.contracts.recipe import Recipe
from stillroom.core.contracts.strategy import Trial
from stillroom.core.data.store import Data
from stillroom.core.experiment.loaded_teachers import LoadedTeachers
from stillroom.core.experiment.training import Training
from stillroom.core.experiment.workspace import RESOURCES
from stillroom.core.export.limited_file import LimitedFile
from stillroom.core.models.downloads import Downloads
from stillroom.core.models.network import Network
from stillroom.core.registry import Registry
from stillroom.core.search.baseline import matched_baseline
from stillroom.core.search.spec import SearchSpec
from stillroom.core.teacher.encoders import chosen_teacher, listed_encoder
from stillroom.core.teacher.live import LiveTeacher
from stillroom.core.teacher.stored import StoredOutputs, StoredTeacher
from stillroom.core.teacher.teacher import Teacher
from stillroom.core.training.setup import Setup
from stillroom.core.training.student_templates import StudentTemplates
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
    downloads: Downloads = field(default_factory=Downloads)
    """The copies that `replace` makes share it."""
    loaded_teachers: LoadedTeachers = field(default_factory=LoadedTeachers)
    student_templates: StudentTemplates = field(default_factory=StudentTemplates)
    """They share these two as well."""
    recipe: Recipe | None = None
    """The recipe that the search starts from, once that is decided."""
    is_augment_fixed: bool = False
    """Whether the user or the plan chose `data.augment`, so that a search must keep it."""

    def can_download(self, settings: ModelSettings) -> bool:
        return self.downloads.can_get(self.setup.source(settings, "model"))

    @cached_property
    def setup(self) -> Setup:
        settings, data = self.settings, self.settings.data
        # The minutes change a result only if the trainings follow the clock.
        unread = RESOURCES if settings.train.max_epochs else {*RESOURCES, "minutes"}
        runtime = RuntimeSettings(**settings.runtime.model_dump(exclude=unread))
        return Setup(
            self.data, self.registry, settings.seed, settings.train, runtime, data.augment, data.mean, data.std
        )

    @cached_property
    def students(self) -> Students:
        student, module = self.settings.student, self.modules.get("student")
        limited_file = LimitedFile.of(student.limit, self.settings.export.targets, self.registry)
        return Students(self.setup, student, self.teachers, module, self.fitting, limited_file, self.student_templates)

    @cached_property
    def search(self) -> SearchSpec:
        settings = self.settings
        named = load_recipe(settings.recipe, self.registry) if settings.recipe else None
        return SearchSpec(self.students, settings.search, named, self.is_augment_fixed, self.recipe)

    @cached_property
    def alone(self) -> Recipe:
        return load_recipe(self.setup.task.defaults.baseline_recipe(), self.registry)

    @cached_property
    def teacher_specs(self) -> list[TeacherSpec]:
        specs, descriptions = [], self.settings.data.descriptions
        for index, teacher in enumerate(teachers := self.settings.teachers):
            where = "teacher" if len(teachers) == 1 else f"teacher.{index}"
            own = teacher.model_copy(update={"weight": 1})
            if index not in self.modules:
                own = chosen_teacher(own, self.data, self.registry, where, descriptions, self.can_download)
            setup = self.setup.for_stage([own], self.alone)
            setup = setup if own.is_trained_here and own.finetune != "head" else _without_training(setup)
            known = descriptions, listed_encoder(own, self.registry)
            specs.append(TeacherSpec(setup, own, index, where, self.alone, self.modules.get(index), *known))
        return specs

    def with_teachers(
        self, networks: Sequence[Network | Callable[[], Network]], stored: Sequence[StoredOutputs | Path | None] = ()
    ) -> "Experiment":
        """`stored` has the outputs of those that were run once on each image."""
        teachers: list[Teacher] = []
        for network, each, outputs in zip(
            networks, self.settings.teachers, stored or [None] * len(networks), strict=True
        ):
            kept = None if outputs is None or each.outputs == "live" else StoredTeacher(outputs, each.weight, network)
            is_live = kept is None or (each.outputs == "auto" and self._needs_more_than(kept))
            teachers.append(kept if kept and not is_live else LiveTeacher(network, self.settings.runtime, each.weight))
        return replace(self, teachers=teachers)

    def with_unrun_teachers(self, networks: Sequence[Network]) -> "Experiment":
        """Random numbers stand in for the outputs that will be stored."""
        pairs = zip(networks, self.teacher_specs, strict=True)
        random = partial(StoredOutputs.random, data=self.data, task=self.setup.task)
        stored = [random(network) if spec.stores_outputs else None for network, spec in pairs]
        return self.with_teachers(networks, stored)

    def _needs_more_than(self, stored: Teacher) -> bool:
        if (recipe := self.search.named) is None:
            return False
        lacks_maps = "maps" in recipe.needs(self.registry) and not stored.shapes.maps
        return lacks_maps or any(x.cut or x.inherits for x in recipe.students.values())

    @property
    def candidates(self) -> Students:
        """What `fitting_students` chooses among."""
        setup = _without_training(self.setup.for_stage(self.settings.students))
        return replace(self.students, setup=setup)

    def training(self, recipe: Recipe, **how: Any) -> Training:
        """The recipe's name, the limit and the candidates that it does not use make no difference to it."""
        recipe = self.students.with_default_student(recipe).model_copy(update={"name": "student"})
        student = self.settings.student
        members = [member for member in recipe.students.values() if member.model or not member.cut]
        used = [x for x in student.candidates if any((x.model, x.options) == (m.model, m.options) for m in members)]
        setup = self.setup.for_stage([member_settings(student, member) for member in members], recipe)
        student = student.model_copy(update={"limit": Limit(), "candidates": used})
        teachers = () if how.get("is_baseline") and len(members) == len(recipe.students) else self.teachers
        return Training(
            replace(self.students, setup=setup, settings=student, teachers=teachers, fitting={}, limited_file=None),
            recipe,
            **how,
        )

    def student_is_baseline(self, recipe: Recipe) -> bool:
        """Where the default recipe is the labels alone, the student would be trained just as its baseline is."""
        settings = self.settings
        if settings.recipe or settings.search.strategy != "none":
            return False
        return recipe.students == matched_baseline(self.search, recipe, next(iter(recipe.students))).students

    def final(self, recipe: Recipe, start: Path | None) -> Training:
        """Of the student, by the recipe that the search chose."""
        return self.training(recipe, start=start, is_baseline=self.student_is_baseline(recipe))

    def trial(self, trial: Trial) -> Training:
        recipe = trial.recipe.updated({"train": {"epochs": trial.epochs}})
        return self.training(recipe, seed=trial.seed, start=trial.start, snapshots=trial.snapshots, is_trial=True)

    def baseline(self, seed: int = 0) -> Training:
        """The one that the settings alone give. Under a limit it has the shape of the likeliest student."""
        alone = self.students.with_default_student(self.students.alone)
        recipe = matched_baseline(self.search, alone, "student") if self.fitting else alone
        return self.training(recipe, seed=seed, is_baseline=True)

    def matched_baseline(
        self, recipe: Recipe, member: str, earlier_epochs: float | None, clocked_epochs: float | None = None
    ) -> Training | None:
        """For a recipe that changes what needs no teacher, such as the rate. None if it would repeat `baseline`.

        A recipe that goes on from a trial holds only the settings of its last stretch, after `earlier_epochs`.
        `clocked_epochs` are those of a student that followed the clock. Its baseline takes as many if time allows.
        """
        matched = matched_baseline(self.search, recipe, member)
        if earlier_epochs is not None:
            epochs = earlier_epochs + self.students.job(recipe).settings.epochs
            matched = matched.model_copy(update={"train": {"epochs": epochs}})
        if clocked_epochs is not None:
            epochs = clocked_epochs + (earlier_epochs or 0)
            matched = matched.updated({"train": {"epochs": epochs, "max_epochs": epochs}})
        elif matched.students == (alone := self.students.alone).students:
            own, usual = self.students.job(matched), self.students.job(alone)
            if (own.settings, own.augmentation) == (usual.settings, usual.augmentation):
                return None
        return self.training(matched, is_baseline=True) if self.data.train.labeled else None


def _without_training(setup: Setup) -> Setup:
    """Drop the settings that only a training reads, so that a change to them does not redo other work."""
    return replace(setup, train=TrainSettings(), runtime=setup.runtime.model_copy(update={"minutes": None}))
