"""A training as a cached step, and the files of the `baseline` and `distill` stages."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from stillroom.core.executor import NamedTraining
from stillroom.core.experiment.records import upgraded, write_record
from stillroom.core.experiment.training import Outcome, Training, train_student
from stillroom.core.experiment.workspace import Workspace
from stillroom.core.files import copy_folder
from stillroom.core.training.figure_names import FigureNames
from stillroom.flows.caching.steps import Step
from stillroom.flows.project import Project


def training_step(project: Project, name: str, training: Training) -> Step:
    return Step(project, name, _train, training)


def _train(training: Training, files: Path, workspace: Workspace) -> None:
    train_student(training, workspace).save(files, training.students)


def training_params(project: Project, named: NamedTraining) -> dict[str, Any]:
    """Return what MLflow is told of a training before it starts."""
    settings, training = project.settings, named.training
    return {
        "student": settings.student.model_dump(mode="json"),
        "seed": settings.seed + training.seed,
        "recipe": training.recipe.plain() | {"name": named.recipe_name},
        "group": named.group,
    }


def skipped_step(project: Project, name: str, skipped: Outcome) -> Step:
    """Return a step that writes only the record, since `dvc.yaml` expects one."""
    return Step(project, name, _write_record, skipped.record, project.experiment.setup.task.metrics.main)


def _write_record(record: dict[str, Any], metric: str, files: Path, workspace: Workspace) -> None:
    write_record(files, record, metric)


def publish_student(project: Project, student: Outcome, matched_baseline: Outcome | None) -> None:
    """The matched baseline goes into the student's folder, as `baseline`."""
    assert student.folder
    folder = student.folder
    if matched_baseline:
        step = Step(project, "student and baseline", _join, student.folder, matched_baseline.folder)
        step.run()
        folder = step.files
    project.publish("student", folder)


def _join(student: Path, baseline: Path, files: Path, workspace: Workspace) -> None:
    copy_folder(student, files)
    copy_folder(baseline, files / "baseline")


def read_trained(project: Project) -> tuple[Outcome, list[Outcome]]:
    """Return the student and its baselines. An earlier release may have trained them."""
    student = project.artifact("student")
    folders = [each for each in (project.artifact("baseline"), student / "baseline") if (each / "record.json").exists()]
    baselines = [_read(project, folder, project.experiment.students.figure_names) for folder in folders]
    return _read(project, student, project.with_teachers.students.figure_names), baselines


def _read(project: Project, folder: Path, names: FigureNames) -> Outcome:
    outcome = Outcome.read(folder, project.registry)
    return replace(outcome, record=upgraded(outcome.record, names))
