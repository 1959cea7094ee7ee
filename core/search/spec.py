"""What a search starts from."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

from stillroom.core.compute.seeds import seeded
from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.config.settings import SearchSettings
from stillroom.core.contracts.recipe import Member, Recipe
from stillroom.core.errors import StillroomError
from stillroom.core.teacher.stored import StoredTeacher
from stillroom.core.training.students import Students

_LEAST_SIDE_FOR_MAPS = 64
"""On smaller images the teacher's maps double the time, and add nothing to a start from its weights."""


@dataclass(frozen=True)
class SearchSpec:
    students: Students
    settings: SearchSettings
    named: Recipe | None
    """The recipe that the user named."""
    is_augment_stated: bool
    planned: Recipe | None = None
    """The recipe that the plan settled on. It is None while the plan is being made."""

    @cached_property
    def recipe(self) -> Recipe:
        """The search starts from the named recipe, or else the first of the task's that the networks and data allow.

        By default, a relative of the teacher that has no weights of its own starts from the teacher's.
        """
        students, setup = self.students, self.students.setup
        if decided := self.named or self.planned:
            return students.with_default_student(decided)
        are_stored = bool(students.teachers) and all(isinstance(each, StoredTeacher) for each in students.teachers)
        if are_stored and self.needs_no_stored_teacher:
            return students.with_default_student(students.alone)
        names = setup.task.defaults.recipes(bool(students.teachers), are_stored and self._is_pretrained)
        recipes = [load_recipe(name, setup.registry) for name in names]
        if self._inherits():
            recipes = [recipe.with_students({"start": "teacher"}) for recipe in recipes]
            if min(setup.data.size) < _LEAST_SIDE_FOR_MAPS:
                recipes.sort(key=lambda recipe: "maps" in recipe.needs(setup.registry))
        for recipe in recipes[:-1]:
            with suppress(StillroomError):
                return students.dry_run(recipe).job.recipe
        return students.with_default_student(recipes[-1])

    @property
    def needs_no_stored_teacher(self) -> bool:
        """This is true if every image has a label, and a pretrained student's recipe teaches only on the others."""
        setup = self.students.setup
        usual = load_recipe(setup.task.defaults.recipes(True, True)[0], setup.registry)
        if setup.data.train.labeled < len(setup.data.train) or usual.teaches_labelled(setup.registry):
            return False
        return self._is_pretrained

    @property
    def _is_pretrained(self) -> bool:
        students = self.students
        if students.settings.is_chosen and not students.fitting:
            return any(model.pretrained or model.weights for model in students.settings.candidates)
        return students.has_weights(next(iter(students.with_default_student(students.alone).students.values())))

    def _inherits(self) -> bool:
        students, plain = self.students, Member(sources={})
        if not students.can_inherit or students.settings.is_chosen or students.has_weights(plain):
            return False
        with seeded("weights"):
            return students.pruner.is_relative(students.build(plain, 0))
