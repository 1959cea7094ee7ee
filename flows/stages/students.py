"""The `baseline` and `distill` stages: the student trained on labels alone, and with the chosen recipe."""

from typing import Any

from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.contracts.recipe import Recipe
from stillroom.flows.project import Project
from stillroom.flows.stages.training import Training
from stillroom.flows.tracking.pipeline_run import PipelineRun


def training_params(project: Project, recipe: Recipe | None) -> dict[str, Any]:
    values = project.settings.model_dump(mode="json", include={"student", "train", "seed"})
    return values | {"recipe": recipe.plain() if recipe else {"name": "alone"}}


def run_baseline(pipeline: PipelineRun) -> None:
    _run(pipeline, "baseline", "baseline", Training(None))


def run_distill(pipeline: PipelineRun) -> None:
    project = pipeline.project
    recipe, start = (
        load_recipe(project.artifact("search/recipe.yaml"), project.registry),
        project.out / "search/start/state.pt",
    )
    _run(pipeline, "distill", "student", Training(recipe, start=start if start.exists() else None))


def _run(pipeline: PipelineRun, stage: str, output: str, training: Training) -> None:
    step = training.step(pipeline.project, stage)
    with pipeline.child(stage, training_params(pipeline.project, training.recipe)) as tracked:
        pipeline.run(step, tracked)
    step.publish(output)
