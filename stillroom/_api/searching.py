"""A search in the caller's process, with nothing kept on disk afterwards."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from stillroom.core.contracts.recipe import Recipe
from stillroom.core.contracts.strategy import Trial, TrialResult
from stillroom.core.export.measure import costs
from stillroom.core.search.baseline import loses, matched_baseline
from stillroom.core.search.driver import failure, make_strategy, run_search, timed
from stillroom.core.training.job_builder import JobBuilder
from stillroom.core.training.loop import Trained, train


def search_and_train(builder: JobBuilder, scratch: Path) -> tuple[Trained, Recipe, list[str]]:
    """The student, its recipe, and notes on the choice."""
    numbers = itertools.count()

    def run_trials(trials: Sequence[Trial]) -> list[TrialResult]:
        return [run_trial(builder, trial, scratch / str(next(numbers))) for trial in trials]

    choice, _ = run_search(make_strategy(builder), run_trials)
    trained, notes = train(builder.job(choice.recipe, start=choice.start)), [choice.reason] * bool(choice.reason)
    if choice.yields_to_baseline and builder.data.train.labeled:
        alone, metric = matched_baseline(builder, choice.recipe, trained.member), builder.task.metric
        baseline = train(builder.baseline_job(alone), "baseline")
        scores = (
            f"{trained.metrics[f'val_{metric}']:.1f}% against {baseline.metrics[f'val_{metric}']:.1f}% trained alone"
        )
        if loses(trained.metrics, baseline.metrics, metric):
            return (
                baseline,
                alone,
                [*notes, f"The distilled student lost on validation, {scores}, so this is the baseline."],
            )
        notes.append(f"On validation the student scores {scores}.")
    return trained, choice.recipe, notes


def run_trial(builder: JobBuilder, trial: Trial, folder: Path) -> TrialResult:
    job = builder.job(timed(trial), start=trial.start, snapshots=trial.snapshots, is_trial=True)
    try:
        trained = train(replace(job, seed=job.seed + trial.seed, folder=folder if trial.snapshots else None))
    except Exception as error:
        if rejection := failure(error):
            return TrialResult(trial, rejection)
        raise
    history = [epoch["members"][trained.member] for epoch in trained.history]
    metrics = trained.metrics | costs(trained.network)
    return TrialResult(trial, None, metrics, history, trained.snapshots, trained.image_losses)
