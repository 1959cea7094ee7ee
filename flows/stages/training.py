"""A training as a cached step."""

import functools
from dataclasses import replace
from pathlib import Path
from typing import Any

from stillroom.core.contracts.recipe import Recipe
from stillroom.core.experiment.experiment import Experiment
from stillroom.core.experiment.training import Training, train_student
from stillroom.core.experiment.workspace import Workspace
from stillroom.core.files import read_json, write_json
from stillroom.core.search.students import fitting_students
from stillroom.core.training.students import Students
from stillroom.flows.caching.steps import Step
from stillroom.flows.project import Project


def training_step(project: Project, name: str, training: Training) -> Step:
    return Step(project, name, _train, training)


def _train(training: Training, files: Path, workspace: Workspace) -> None:
    train_student(training, workspace).save(files, training.students)


def training_params(project: Project, recipe: Recipe | None) -> dict[str, Any]:
    values = project.settings.model_dump(mode="json", include={"student", "seed"})
    return values | {"recipe": recipe.plain() if recipe else {"name": "alone"}}


@functools.lru_cache(maxsize=1)
def within_limit(project: Project) -> Experiment:
    """With its teachers, and the students that keep the limit. Timings vary, so they are taken once and stored."""
    if not project.settings.student.is_chosen:
        return project.taught
    step = Step(project, "students", _find_students, project.taught.candidates)
    step.run()
    return replace(project.taught, fitting=dict(read_json(step.files / "students.json")))


def _find_students(students: Students, files: Path, workspace: Workspace) -> None:
    write_json(files / "students.json", list(fitting_students(students).items()))
