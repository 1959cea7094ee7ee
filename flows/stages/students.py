"""The `baseline` and `distill` stages: the student trained on labels alone, and with the chosen recipe."""

from typing import Any

from stillroom.core.recipe import Recipe, load_recipe
from stillroom.flows.project import Project
from stillroom.flows.session import Session
from stillroom.flows.stages.training import Training


def training_params(project: Project, recipe: Recipe | None) -> dict[str, Any]:
    values = project.settings.model_dump(mode="json", include={"student", "train", "seed"})
    return values | {"recipe": recipe.plain() if recipe else {"name": "alone"}}


def run_baseline(session: Session) -> None:
    _run(session, "baseline", "baseline", Training(None))


def run_distill(session: Session) -> None:
    project = session.project
    recipe, start = (
        load_recipe(project.artifact("search/recipe.yaml"), project.registry),
        project.out / "search/start/state.pt",
    )
    _run(session, "distill", "student", Training(recipe, start=start if start.exists() else None))


def _run(session: Session, stage: str, output: str, training: Training) -> None:
    step = training.step(session.project, stage)
    with session.child(stage, training_params(session.project, training.recipe)) as tracked:
        session.run(step, tracked)
    step.publish(output)
