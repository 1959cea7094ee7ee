"""The `search` stage: run the strategy's trials, each a cached step, and write down the recipe that wins."""

import itertools
import logging
import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.contracts.strategy import Choice, Trial, TrialResult
from stillroom.core.errors import StillroomError
from stillroom.core.experiment.experiment import Experiment
from stillroom.core.experiment.planning import Planning
from stillroom.core.experiment.records import RECORD_VERSION
from stillroom.core.experiment.training import Outcome
from stillroom.core.experiment.workspace import Workspace
from stillroom.core.files import read_json, write_csv, write_json, write_text
from stillroom.core.fingerprints import fingerprint
from stillroom.core.search.driver import OUT_OF_MEMORY, Entry, make_strategy, run_search
from stillroom.core.training.figure_names import FigureNames
from stillroom.flows.caching.steps import Step
from stillroom.flows.project import Project
from stillroom.flows.stages.training import training_params, training_step, within_limit
from stillroom.flows.tracking.pipeline_run import PipelineRun

log = logging.getLogger(__name__)

_LAST_CHOICE = "last-choice.json"
"""Its key covers this code, and so stands for a version."""


def run(pipeline: PipelineRun) -> None:
    """The strategy is asked afresh each time, since it may use any plugin. What costs is cached: its trials."""
    project, numbers = pipeline.project, itertools.count(1)
    experiment = within_limit(project)

    def run_trials(trials: Sequence[Trial]) -> list[TrialResult]:
        steps = []
        for trial in trials:
            training = experiment.trial(trial)
            step = training_step(project, f"trial {next(numbers)}: {trial.recipe.name}", training)
            named = training.recipe.model_copy(update={"name": trial.recipe.name})
            steps.append((step, training_params(project, named) | {"group": trial.group}))
        pipeline.run_all(steps)
        results = []
        for trial, (step, _) in zip(trials, steps, strict=True):
            results.append(Outcome.read(step.files, project.registry).as_result(trial))
            if results[-1].rejection == OUT_OF_MEMORY:  # That says more of the moment than of the trial.
                step.forget()
        return results

    with pipeline.child("search", project.settings.search.model_dump(mode="json")) as tracked:
        if project.settings.search.strategy == "none":
            choice, entries = _unsearched(project, experiment), list[Entry]()
        else:
            choice, entries = run_search(make_strategy(experiment.search), run_trials)
        step = _summary_step(project, choice, entries, experiment.students.figure_names)
        pipeline.run(step, tracked, f"chose {choice.recipe.name}" + f" of {len(entries)} candidates" * bool(entries))
        tracked.log_params({"recipe": choice.recipe.plain()})
        tracked.log_metrics({"trials": len(entries), "cost": entries[-1].cost if entries else 0})
    step.publish("search")
    if choice.reason:
        log.info("%s", choice.reason)


def _unsearched(project: Project, experiment: Experiment) -> Choice:
    """To choose and check the recipe the student is built, which would take a cached run half of its time."""
    path, key = project.state / _LAST_CHOICE, fingerprint([_unsearched, Planning.of(experiment)], project.state)
    with suppress(OSError, StillroomError):
        if (last := read_json(path)).get("key") == key:
            return Choice(load_recipe(last["recipe"], project.registry), yields_to_baseline=last["yields_to_baseline"])
    choice, _ = run_search(make_strategy(experiment.search), lambda trials: [])
    write_json(path, {"key": key, "recipe": choice.recipe.plain(), "yields_to_baseline": choice.yields_to_baseline})
    return choice


def _row(number: int, entry: Entry, names: FigureNames) -> dict[str, Any]:
    result, trial = entry.result, entry.result.trial
    row = {
        "trial": number,
        "group": trial.group,
        "recipe": trial.recipe.name,
        "epochs": round(trial.epochs, 3),
    }
    row |= {"cost": round(entry.cost, 4), "fitness": entry.fitness, "rejection": result.rejection}
    return (
        row | names.figures(result.metrics) | {"definition": trial.recipe.plain(), "continued": trial.start is not None}
    )


def _summary_step(project: Project, choice: Choice, entries: list[Entry], names: FigureNames) -> Step:
    recipe = load_recipe(choice.recipe, project.registry).to_yaml()
    rows = [_row(number, entry, names) for number, entry in enumerate(entries, 1)]
    record = {"version": RECORD_VERSION, "strategy": project.settings.search.strategy, "trials": rows}
    record |= {"reason": choice.reason, "yields_to_baseline": choice.yields_to_baseline, "score_kind": names.kind.value}
    scores = (names.kind.key(f"val_{project.untaught.setup.task.metrics.main}"), names.kind.key("val_loss"), "fitness")
    # A timing differs from run to run, so the table has the costs only where they are what the user asked about.
    costs = ["parameters", "size_mb", "latency_ms"] * project.settings.student.is_chosen
    columns = ["trial", "group", "recipe", "epochs", "cost", *scores, "rejection", *costs]
    before = [names.figures(figures) for figures in _history_before(choice.start, entries)]
    record |= {"counts": dict(choice.counts), "before_start": before}

    epochs = entries[-1].cost * project.settings.train.epochs if choice.start else None
    return Step(project, "search", _summarize, recipe, columns, record, choice.start, epochs)


def _summarize(
    recipe: str,
    columns: list[str],
    record: Any,
    start: Path | None,
    epochs: float | None,
    files: Path,
    workspace: Workspace,
) -> None:
    write_text(files / "recipe.yaml", recipe)
    write_csv(files / "trials.csv", record["trials"], columns)
    write_json(files / "record.json", record)
    # Always a folder, so that `dvc.yaml` can depend on it.
    write_json(files / "start" / "continues.json", start is not None)
    if start:
        write_json(files / "start" / "epochs.json", epochs)
        shutil.copyfile(start, files / "start" / "state.pt")


def _history_before(start: Path | None, entries: list[Entry]) -> list[Any]:
    """The figures of every epoch that led to the snapshot `start`."""
    for entry in entries:
        for epoch, path in entry.result.snapshots.items():
            if path == start:
                return _history_before(entry.result.trial.start, entries) + list(entry.result.history[:epoch])
    return []
