"""The `baseline` and `distill` stages: the student trained on labels alone, and with the chosen recipe."""

import logging
from pathlib import Path
from typing import Any

from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.contracts.recipe import Recipe
from stillroom.core.experiment.records import shortening, write_record
from stillroom.core.experiment.workspace import Workspace
from stillroom.core.files import copy_folder, read_json
from stillroom.flows.caching.steps import Step
from stillroom.flows.stages.plan import on_the_clock
from stillroom.flows.stages.training import training_params, training_step
from stillroom.flows.tracking.pipeline_run import PipelineRun

log = logging.getLogger(__name__)


def run_baseline(pipeline: PipelineRun) -> None:
    project = pipeline.project
    if project.settings.student.is_chosen:
        step = Step(project, "baseline", _put_off, project.untaught.setup.task.metrics.main)
        step.run()
    else:
        step = training_step(project, "baseline", project.untaught.baseline())
        if not step.is_intact():
            _ = project.rehearsed
        _run(pipeline, step, None)
    step.publish("baseline")


def _put_off(metric: str, files: Path, workspace: Workspace) -> None:
    write_record(files, {"skipped": "The search chooses the student, so its baseline is trained beside it."}, metric)


def run_distill(pipeline: PipelineRun) -> None:
    """A recipe that changes what needs no teacher, such as the rate, gets a second baseline with the same changes."""
    project, experiment = pipeline.project, pipeline.project.taught
    recipe = load_recipe(project.artifact("search/recipe.yaml"), project.registry)
    start = path if (path := project.artifact("search") / "start/state.pt").exists() else None
    step = training_step(project, "distill", experiment.final(recipe, start))
    record = _run(pipeline, step, recipe)
    pipeline.parent.log_training(record)
    earlier = read_json(start.with_name("epochs.json")) if start else None
    if matched := experiment.matched_baseline(recipe, record["member"], earlier):
        with on_the_clock(project, "matched baseline"):
            _run(pipeline, baseline := training_step(project, "matched baseline", matched), matched.recipe)
        step = Step(project, "student and baseline", _join, step.files, baseline.files)
        step.run()
    step.publish("student")


def _join(student: Path, baseline: Path, files: Path, workspace: Workspace) -> None:
    copy_folder(student, files)
    copy_folder(baseline, files / "baseline")


def _run(pipeline: PipelineRun, step: Step, recipe: Recipe | None) -> dict[str, Any]:
    with pipeline.child(step.name, training_params(pipeline.project, recipe)) as tracked:
        record = pipeline.run(step, tracked)
    for warning in shortening(step.name, record):
        log.warning("%s", warning)
    return record
