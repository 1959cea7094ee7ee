"""The `teacher` stage: load, fine-tune or train each teacher, and see whether it knows the data."""

import logging
from functools import partial
from pathlib import Path
from typing import Any

from stillroom.core.compute.runtime import Runtime
from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.files import write_json
from stillroom.core.networks.assemble import architecture
from stillroom.core.networks.saved import save_network
from stillroom.core.teaching.teacher import Teacher
from stillroom.core.training.job import Job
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
        | {"train": teacher.is_trained_here and settings.train.updated(teacher.train).model_dump()}
        for teacher in settings.teachers
    ]
    code = code_digest(_work, *recipe_code(project, load_recipe("alone", project.registry)))
    step = Step(project, "teacher", shared_inputs(project) | {"teachers": teachers, "code": code}, _work)
    with pipeline.child("teacher", settings.model_dump(mode="json", include={"teacher", "train"})) as tracked:
        record = pipeline.run(step, tracked)
    step.publish("teacher")
    for warning in record["warnings"]:
        log.warning("%s", warning)


def _job(project: Project, index: int, folder: Path) -> Job:
    return project.builder.teacher_job(index, folder=folder)


def _work(project: Project, files: Path, scratch: Path) -> None:
    preflight(project)
    builder, teachers = project.builder, project.settings.teachers
    record: dict[str, Any] = {"warnings": []}
    write_json(files / "models" / "count.json", len(teachers))
    for index, settings in enumerate(teachers):
        if settings.is_trained_here:
            job = partial(_job, project, index, scratch / str(index))
            trained = train_together(job, "teacher", project.on_epoch if index == 0 else None)
            network, record = trained.network, outcome(trained) | record
        else:
            network = builder.teacher_network(index)
        model, head = architecture(settings)
        classes = builder.data.classes or [str(number) for number in range(network.shapes.classes)]
        save_network(network, files / "models" / str(index), model, classes, head)
        record["warnings"] += Teacher(network, Runtime.choose(project.settings.runtime)).doubts(
            builder.data, builder.task
        )
    write_record(files, record)
