"""The `evaluate` stage: score on the test split, and write the export and the report."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.experiment.evaluation import Evaluation, evaluate
from stillroom.core.experiment.plan import Plan
from stillroom.core.experiment.records import upgraded
from stillroom.core.experiment.scoring import Scored, Scorer
from stillroom.core.experiment.training import Outcome
from stillroom.core.experiment.workspace import Workspace
from stillroom.core.files import read_json, write_csv, write_json, write_text
from stillroom.core.models.saved import card_of
from stillroom.core.training.figure_names import FigureNames
from stillroom.flows.caching.steps import Step
from stillroom.flows.image_names import image_names
from stillroom.flows.project import Project
from stillroom.flows.report import page, verdict
from stillroom.flows.report.mistakes import examples
from stillroom.flows.tracking.pipeline_run import PipelineRun

log = logging.getLogger(__name__)


def scorer(project: Project, *kinds: str) -> Scorer:
    """It may use every plugin of these `kinds`."""
    setup = project.taught.setup.for_stage([])
    registry = project.registry.only([("tasks", setup.data.task), *project.registry.every(*kinds)])
    return Scorer(replace(setup, registry=registry), project.taught.teachers, project.artifact("data/test"))


def evaluate_step(project: Project) -> Step:
    settings = project.settings
    recipe, student = project.artifact("search/recipe.yaml"), project.artifact("student")
    folders = project.artifact("baseline"), student / "baseline"
    baselines = [folder for folder in folders if (folder / "record.json").exists()]
    stated = [key for key, value in project.stated.train if value is not None]
    taught, untaught = project.taught.students.figure_names, project.untaught.students.figure_names
    history = page.History(
        data=read_json(project.artifact("data/summary.json")),
        teacher=read_json(project.artifact("teacher/record.json")),
        search=upgraded(read_json(project.artifact("search/record.json")), taught),
        recipe=recipe.read_text("utf-8"),
        stated=stated + ["augment"] * ("augment" in project.stated.data.model_fields_set),
        views=settings.runtime.views,
        plan=project.plan or Plan(),
    )
    spec = Evaluation(
        scorer=scorer(project, "exporters"),
        teachers=project.teacher_networks,
        student=_outcome(project, student, taught),
        baselines=[_outcome(project, folder, untaught) for folder in baselines],
        yields_to_baseline=bool(history.search.get("yields_to_baseline")),
        limit=settings.student.limit,
        export=settings.export,
    )
    return Step(project, "evaluate", _work, spec, history, image_names(project, "test"))


def _outcome(project: Project, folder: Path, names: FigureNames) -> Outcome:
    """An earlier release may have trained it."""
    outcome = Outcome.read(folder, project.registry)
    return replace(outcome, record=upgraded(outcome.record, names))


def run(pipeline: PipelineRun) -> None:
    project = pipeline.project
    step, recipe = evaluate_step(project), project.artifact("search/recipe.yaml")
    with pipeline.child("evaluate", {"recipe": load_recipe(recipe, project.registry).name}) as tracked:
        pipeline.run(step, tracked)
        for name in ("export", "evaluation"):
            step.publish(name, name)
        metrics = read_json(step.files / "evaluation/metrics.json")
        for run in (tracked, pipeline.parent):
            run.log_metrics({key: value for key, value in metrics.items() if key != "version"})
        tracked.artifacts += map(str, sorted((step.files / "evaluation").iterdir()))
        pipeline.parent.artifacts += [
            str(step.files / "evaluation/report.html"),
            str(recipe),
        ]
        pipeline.parent.model = str(step.files / "export")
    for warning in verdict.shortfalls(metrics):
        log.warning("%s", warning)
    report, export = project.out / "evaluation/report.html", project.out / "export"
    log.info("%s\nReport: %s\nExport: %s", verdict.verdict(metrics), report, export)


def _work(spec: Evaluation, history: page.History, images: list[str], files: Path, workspace: Workspace) -> None:
    metrics, scored = evaluate(spec, files / "export", workspace)
    scorer, task = spec.scorer, spec.scorer.setup.task
    names = scorer.setup.classes(scorer.teachers)
    with_scores = {role: each for role, each in scored.items() if each.scores}
    classes = _class_rows(scorer, names, with_scores)
    write_json(files / "evaluation/metrics.json", metrics)
    write_csv(files / "evaluation/classes.csv", classes, list(classes[0]))
    findings = page.Findings(
        metrics=metrics,
        metric=task.metrics.main,
        titles=task.metrics.titles,
        models={role: card_of(each.network, names) for role, each in scored.items()},
        student=spec.student.record,
        baseline=spec.outcomes["baseline"].record if "baseline" in scored else {},
        classes=classes,
        examples=examples(task, scorer.test, images, scored, names),
        coverage={role: task.metrics.coverage_curve(each.outputs, each.labels) for role, each in with_scores.items()},
    )
    write_text(files / "evaluation/report.html", page.render(history, findings))


def _class_rows(scorer: Scorer, names: Sequence[str], scored: Mapping[str, Scored]) -> list[dict[str, Any]]:
    """The rows of `classes.csv`."""
    by_class = {scorer.key(role): scorer.class_scores(each) for role, each in scored.items()}
    tested = scorer.test_counts(scored["student"])
    return [
        {"class": name, "training_images": int(scorer.counts[index])}
        | {key: None if np.isnan(scores[index]) else round(scores[index], 2) for key, scores in by_class.items()}
        | {"test_images": int(tested[index])}
        for index, name in enumerate(names)
    ]
