"""The `search` stage: run the strategy's trials, each a cached step, and write down the recipe that wins."""

import itertools
import logging
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.contracts.strategy import Choice, Trial, TrialResult
from stillroom.core.files import csv_text, write_json, write_text
from stillroom.core.search.driver import Entry, make_strategy, run_search, timed
from stillroom.flows.caching.fingerprints import code_digest
from stillroom.flows.caching.steps import Step
from stillroom.flows.project import Project
from stillroom.flows.stages.students import training_params
from stillroom.flows.stages.training import RECORD_VERSION, Training, limited_builder
from stillroom.flows.tracking.pipeline_run import PipelineRun

log = logging.getLogger(__name__)


def run(pipeline: PipelineRun) -> None:
    """The strategy is asked afresh each time, since it may use any plugin. What costs is cached: its trials."""
    project, numbers = pipeline.project, itertools.count(1)

    def run_trials(trials: Sequence[Trial]) -> list[TrialResult]:
        steps = []
        for trial in trials:
            training = Training(timed(trial), trial.seed, trial.start, trial.snapshots, is_trial=True)
            step = training.step(project, f"trial {next(numbers)}: {trial.recipe.name}")
            steps.append((step, training_params(project, training.recipe) | {"group": trial.group}))
        records = pipeline.run_all(steps)
        return [_result(trial, step, record) for trial, (step, _), record in zip(trials, steps, records, strict=True)]

    with pipeline.child("search", project.settings.search.model_dump(mode="json")) as tracked:
        strategy = make_strategy(limited_builder(project))
        choice, entries = run_search(strategy, run_trials)
        step = _summary_step(project, choice, entries)
        pipeline.run(step, tracked, f"chose {choice.recipe.name}" + f" of {len(entries)} candidates" * bool(entries))
        tracked.log_params({"recipe": choice.recipe.plain()})
        tracked.log_metrics({"trials": len(entries), "cost": entries[-1].cost if entries else 0})
    step.publish("search")
    if choice.reason:
        log.info("%s", choice.reason)


def _result(trial: Trial, step: Step, record: dict[str, Any]) -> TrialResult:
    if "rejection" in record:
        return TrialResult(trial, record["rejection"])
    history = [epoch["members"][record["member"]] for epoch in record["history"]]
    snapshots = {epoch: step.files / f"epoch-{epoch}.pt" for epoch in record["snapshots"]}
    return TrialResult(trial, None, record["metrics"], history, snapshots, record["image_losses"])


def _row(number: int, entry: Entry) -> dict[str, Any]:
    result, trial = entry.result, entry.result.trial
    row = {
        "trial": number,
        "group": trial.group,
        "recipe": trial.recipe.name,
        "epochs": round(trial.epochs, 3),
    }
    row |= {"cost": round(entry.cost, 4), "fitness": entry.fitness, "rejection": result.rejection}
    return row | dict(result.metrics) | {"definition": trial.recipe.plain(), "continued": trial.start is not None}


def _summary_step(project: Project, choice: Choice, entries: list[Entry]) -> Step:
    recipe = load_recipe(choice.recipe, project.registry).to_yaml()
    rows = [_row(number, entry) for number, entry in enumerate(entries, 1)]
    record = {"version": RECORD_VERSION, "strategy": project.settings.search.strategy, "trials": rows}
    record |= {"reason": choice.reason, "yields_to_baseline": choice.yields_to_baseline}
    scores = (f"val_{project.builder.task.metric}", "val_loss", "fitness")
    # A timing differs from run to run, so the table has the costs only where they are what the user asked about.
    costs = ["parameters", "size_mb", "latency_ms"] * project.settings.student.is_chosen
    columns = ["trial", "group", "recipe", "epochs", "cost", *scores, "rejection", *costs]
    record |= {"counts": dict(choice.counts), "before_start": _history_before(choice.start, entries)}

    def work(project: Project, files: Path, scratch: Path) -> None:
        write_text(files / "recipe.yaml", recipe)
        write_text(files / "trials.csv", csv_text(rows, columns))
        write_json(files / "record.json", record)
        # Always a folder, so that `dvc.yaml` can depend on it.
        write_json(files / "start" / "continues.json", choice.start is not None)
        if choice.start:
            write_json(files / "start" / "epochs.json", entries[-1].cost * project.settings.train.epochs)
            shutil.copyfile(choice.start, files / "start" / "state.pt")

    return Step(project, "search", [recipe, record, project.digest_of(choice.start), code_digest(run)], work)


def _history_before(start: Path | None, entries: list[Entry]) -> list[Any]:
    """The figures of every epoch that led to the snapshot `start`."""
    for entry in entries:
        for epoch, path in entry.result.snapshots.items():
            if path == start:
                return _history_before(entry.result.trial.start, entries) + list(entry.result.history[:epoch])
    return []
