"""The `teacher` stage: load, fine-tune or train each teacher, and see whether it knows the data."""

import logging
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from stillroom.core.compute.runtime import Runtime
from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.files import write_json
from stillroom.core.models.assemble import architecture
from stillroom.core.models.saved import save_network
from stillroom.core.teacher.preprocessing import with_checked_input
from stillroom.core.teacher.teacher import Teacher
from stillroom.core.training.job import Job
from stillroom.core.training.loop import Trained
from stillroom.core.training.teacher_fitting import Tuning, fit_teacher
from stillroom.flows.caching.fingerprints import code_digest
from stillroom.flows.caching.steps import Step
from stillroom.flows.checks.preflight import preflight
from stillroom.flows.orchestration.torchrun import train_together
from stillroom.flows.project import Project
from stillroom.flows.stages.training import model_inputs, outcome, recipe_code, shared_inputs, write_record
from stillroom.flows.tracking.pipeline_run import PipelineRun

log = logging.getLogger(__name__)


def run(pipeline: PipelineRun) -> None:
    project, settings = pipeline.project, pipeline.project.settings
    teachers = [
        model_inputs(project, teacher)
        | {"train": teacher.is_trained_here and [settings.train.model_dump(), teacher.train]}
        for teacher in settings.teachers
    ]
    code = code_digest(_work, *recipe_code(project, load_recipe(project.builder.task.alone, project.registry)))
    step = Step(project, "teacher", shared_inputs(project) | {"teachers": teachers, "code": code}, _work)
    with pipeline.child("teacher", settings.model_dump(mode="json", include={"teacher", "train"})) as tracked:
        record = pipeline.run(step, tracked)
    step.publish("teacher")
    for note in record["notes"]:
        log.info("teacher: %s", note)
    for warning in record["warnings"]:
        log.warning("%s", warning)


def _job(project: Project, index: int, tuning: Tuning | None, folder: Path) -> Job:
    job = tuning.job(project.builder) if tuning else project.builder.teacher_job(index)
    return replace(job, folder=folder / f"{index} {tuning.name}" if tuning else folder / str(index))


def _train(project: Project, index: int, scratch: Path, tuning: Tuning | None = None) -> Trained:
    is_logged = index == 0 and not (tuning and tuning.name == "trial")
    return train_together(
        partial(_job, project, index, tuning, scratch), "teacher", project.on_epoch if is_logged else None
    )


def _work(project: Project, files: Path, scratch: Path) -> None:
    preflight(project)
    builder, teachers = project.builder, project.settings.teachers
    record: dict[str, Any] = {"warnings": [], "notes": []}
    write_json(files / "models" / "count.json", len(teachers))
    for index, settings in enumerate(teachers):
        if settings.finetune:
            fitted = fit_teacher(builder, index, partial(_train, project, index, scratch))
            network, record = fitted.network, (outcome(fitted.trained) if fitted.trained else {}) | record
            record["notes"] += fitted.notes
        elif builder.trains_teacher(index):
            trained = _train(project, index, scratch)
            network, record = trained.network, outcome(trained) | record
        else:
            network = with_checked_input(builder.teacher_network(index), builder.data, builder.task)
        model, head = architecture(settings)
        classes = builder.data.classes or network.names or [str(number) for number in range(network.shapes.classes)]
        save_network(network, files / "models" / str(index), model, classes, head)
        record["warnings"] += Teacher(network, Runtime.choose(project.settings.runtime)).doubts(
            builder.data, builder.task
        )
    write_record(files, record, builder.task.metric)
