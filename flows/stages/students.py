"""The `baseline` and `distill` stages: the student trained on labels alone, and with the chosen recipe."""

import shutil
from pathlib import Path
from typing import Any

from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.contracts.recipe import Recipe
from stillroom.core.files import read_json
from stillroom.core.search.baseline import is_usual_baseline, matched_baseline
from stillroom.flows.caching.steps import Step
from stillroom.flows.project import Project
from stillroom.flows.stages.training import Training, write_record
from stillroom.flows.tracking.pipeline_run import PipelineRun


def training_params(project: Project, recipe: Recipe | None) -> dict[str, Any]:
    values = project.settings.model_dump(mode="json", include={"student", "train", "seed"})
    return values | {"recipe": recipe.plain() if recipe else {"name": "alone"}}


def run_baseline(pipeline: PipelineRun) -> None:
    project = pipeline.project
    if not project.settings.student.is_chosen:
        return _run(pipeline, "baseline", Training(None)).publish("baseline")

    def work(project: Project, files: Path, scratch: Path) -> None:
        note = "The search chooses the student, so its baseline is trained beside it."
        write_record(files, {"skipped": note}, project.builder.task.metric)

    step = Step(project, "baseline", ["left to the distill stage", project.builder.task.metric], work)
    step.run()
    step.publish("baseline")


def run_distill(pipeline: PipelineRun) -> None:
    """A recipe that changes what needs no teacher, such as the rate, gets a second baseline with the same changes."""
    project = pipeline.project
    recipe = load_recipe(project.artifact("search/recipe.yaml"), project.registry)
    start, builder = project.out / "search/start/state.pt", project.taught_builder
    student = _run(pipeline, "distill", Training(recipe, start=start if start.exists() else None))
    matched = matched_baseline(builder, recipe, read_json(student.files / "record.json")["member"])
    if start.exists():
        # Such a recipe holds only the settings of its last stretch, and all the search's trials led up to that.
        epochs = read_json(start.with_name("epochs.json")) + builder.job(recipe).settings.epochs
        matched = matched.model_copy(update={"train": {"epochs": epochs}})
    if not builder.data.train.labeled or is_usual_baseline(builder, matched):
        return student.publish("student")
    baseline = _run(pipeline, "matched baseline", Training(matched, is_baseline=True))

    def work(project: Project, files: Path, scratch: Path) -> None:
        shutil.copytree(student.files, files, dirs_exist_ok=True)
        shutil.copytree(baseline.files, files / "baseline")

    both = Step(project, "student and baseline", [project.digest_of(step.files) for step in (student, baseline)], work)
    both.run()
    both.publish("student")


def _run(pipeline: PipelineRun, name: str, training: Training) -> Step:
    step = training.step(pipeline.project, name)
    with pipeline.child(name, training_params(pipeline.project, training.recipe)) as tracked:
        pipeline.run(step, tracked)
    return step
