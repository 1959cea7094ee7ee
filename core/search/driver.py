"""Drives a search strategy: holds it to its budget, and has someone else run its trials."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from stillroom.core.compute.runtime import Runtime
from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.config.settings import SearchSettings
from stillroom.core.contracts.options import validate
from stillroom.core.contracts.recipe import Recipe
from stillroom.core.contracts.strategy import Choice, SearchContext, SearchStrategy, Trial, TrialResult
from stillroom.core.errors import StillroomError
from stillroom.core.training.cohort import Cohort
from stillroom.core.training.job import Job
from stillroom.core.training.optimizers import rate_and_decay

_ROUNDING = 1 + 1e-9


@dataclass(frozen=True)
class Entry:
    """A line of the search's log."""

    result: TrialResult
    fitness: float | None
    cost: float
    """Spent so far, as a multiple of the final training."""


def make_strategy(settings: SearchSettings, job: Job) -> SearchStrategy:
    """`job` is the final training as the settings alone describe it."""
    runtime = Runtime.choose(job.runtime)
    student = Cohort(job, runtime).students[0].shapes

    def obstacle(recipe: Recipe) -> str | None:
        try:
            other = replace(job, recipe=recipe)
            if not job.data.train.labeled and not other.is_taught:
                return "It needs labels."
            Cohort(other, runtime)
        except StillroomError as error:
            return str(error)
        return None

    context = SearchContext(
        recipe=job.recipe,
        epochs=job.train.epochs,
        budget=settings.budget * job.train.epochs,
        seed=job.seed,
        student=student,
        teacher=job.teachers[0].shapes if job.teachers else None,
        batch_size=job.batch_size,
        steps_per_epoch=job.steps_per_epoch,
        lr=rate_and_decay(job.train)[0],
        load=partial(load_recipe, registry=job.registry),
        obstacle=obstacle,
        operations=job.registry.table("operations"),
    )
    kind = job.registry.get("search", settings.strategy, "search.strategy")
    return kind(validate(kind.Options, settings.options, "search.options"), context)


def timed(trial: Trial) -> Recipe:
    """The trial's recipe, made to last as long as the trial."""
    return trial.recipe.updated({"train": {"epochs": trial.epochs}})


def run_search(
    strategy: SearchStrategy, run_trials: Callable[[Sequence[Trial]], Sequence[TrialResult]]
) -> tuple[Choice, list[Entry]]:
    search, context = strategy.run(), strategy.context
    entries: list[Entry] = []
    results, spent = None, 0.0
    while True:
        try:
            proposed = search.send(results)  # type: ignore[arg-type]
        except StopIteration as stop:
            return stop.value, entries
        trials, costs = [], []
        for trial in proposed:
            if trial.rejection is None and spent + trial.epochs > context.budget * _ROUNDING:
                trial = replace(trial, rejection="Over budget.")
            spent += 0 if trial.rejection else trial.epochs
            trials.append(trial)
            costs.append(spent / context.epochs)
        trained = iter(run_trials([trial for trial in trials if trial.rejection is None]))
        results = [TrialResult(trial, trial.rejection) if trial.rejection else next(trained) for trial in trials]
        entries += [
            Entry(result, None if result.rejection else strategy.fitness(result), cost)
            for result, cost in zip(results, costs, strict=True)
        ]
