"""A whole run: the stages in their order.

`stillroom.distill` and the command line both call `run_pipeline`. They differ only in their executor, which does each
piece of work and keeps its result: in memory for the one, and as cached Prefect tasks, logged to MLflow, for the other.
"""

import itertools
import logging
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import replace

from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.contracts.strategy import Choice, Trial, TrialResult
from stillroom.core.executor import Executor, NamedTraining, SearchResult
from stillroom.core.experiment.experiment import Experiment
from stillroom.core.experiment.finalists import Finalists
from stillroom.core.experiment.records import shortening
from stillroom.core.experiment.training import Outcome, Training
from stillroom.core.experiment.weak_teacher import weak_teacher
from stillroom.core.plan.choices import Choices
from stillroom.core.plan.choosing import Planning, needs_choices
from stillroom.core.plan.dry_run import DryRun, checked_recipe
from stillroom.core.plan.resolving import complete, planned_experiment, resolve
from stillroom.core.search.driver import Entry, make_strategy, run_search
from stillroom.core.search.students import fitting_students

log = logging.getLogger(__name__)


def data(executor: Executor) -> None:
    """Read the images, split them, and decode them into a store."""
    executor.store_data()


def plan(executor: Executor) -> None:
    """Choose all that the user left open, and try the result in a dry run."""
    stated, test = executor.stated()
    choices = executor.choose(Planning.of(stated, test)) if needs_choices(stated.settings) else Choices()
    resolved = resolve(stated, choices)
    findings = executor.compute("plan", DryRun.findings, DryRun(planned_experiment(resolved, stated)))
    executor.keep_plan(complete(resolved, stated, findings, has_test_split=test.images > 0))


def teacher(executor: Executor) -> None:
    """Load, fit or train each teacher. A frozen one is run once on each image."""
    record = executor.prepare_teachers(executor.experiment().teacher_specs)
    for note in record["notes"]:
        log.info("teacher: %s", note)
    for warning in record["warnings"]:
        executor.warn(warning)


def baseline(executor: Executor) -> None:
    """Train the student's network on the labels alone, to see what the teacher adds."""
    when = executor.plan().baseline
    if when == "first":
        outcome = _train(executor, "baseline", executor.experiment().baseline(), "alone")
    elif when == "after the student":
        outcome = Outcome({"skipped": "It must match the student, so it is trained after that."})
    else:
        outcome = Outcome({"skipped": "Nothing would be compared with it."})
    executor.keep_baseline(outcome)


def search(executor: Executor) -> None:
    """Run the strategy's trials to choose a recipe. The strategy is always asked afresh, as it may use any plugin."""
    experiment = within_limit(executor)
    choice, entries = search_recipes(executor, experiment)
    earlier_epochs = entries[-1].cost * experiment.settings.train.epochs if choice.start else None
    executor.keep_search(SearchResult(choice.recipe, choice.start, earlier_epochs), choice, entries)
    if choice.reason:
        log.info("%s", choice.reason)


def distill(executor: Executor) -> None:
    """Train the student, and then a baseline to match it if the first one does not. A weak teacher is left out."""
    found, experiment = executor.search_result(), executor.with_teachers()
    final = experiment.final(found.recipe, found.start)
    is_checked = experiment.settings.export.model == "best" and any(x.fits_head for x in experiment.teacher_specs)
    if is_checked and (reason := executor.compute("teacher check", weak_teacher, final)):
        executor.warn(reason)
        alone = _train(executor, "distill", experiment.baseline(), "alone")
        executor.keep_student(alone, alone)
        return
    student = _train(executor, "distill", final, found.recipe.name)
    if student.record.get("steps") == 0:  # It could not be trained, and its note says why.
        executor.warn(student.record["note"])
    matched, when = None, executor.plan().baseline
    if when == "after the student" and final.is_baseline:
        matched = student
    elif when != "never":
        # A student that followed the clock may have taken more or fewer epochs than were planned.
        follows_clock = when == "after the student" and experiment.settings.train.max_epochs
        epochs = student.record["train"]["epochs"] if follows_clock else None
        recipe = found.recipe.updated({"train": student.record.get("chosen", {})}) if follows_clock else found.recipe
        training = experiment.matched_baseline(recipe, student.record["member"], found.earlier_epochs, epochs)
        if training:
            with executor.on_the_clock("baseline"):
                matched = _train(executor, "matched baseline", training, "alone")
    executor.keep_student(student, matched)


def evaluate(executor: Executor) -> None:
    """Deliver the student, or the baseline if the plan allows that and it is better on validation."""
    (student, baselines), metric = executor.trained(), executor.experiment().setup.task.metrics.main
    executor.evaluate(Finalists(student, baselines, metric, executor.plan().settings.export.model))


STAGES: dict[str, Callable[[Executor], None]] = {
    "data": data,
    "plan": plan,
    "teacher": teacher,
    "baseline": baseline,
    "search": search,
    "distill": distill,
    "evaluate": evaluate,
}


def run_pipeline(executor: Executor, stages: Iterable[str] = tuple(STAGES)) -> None:
    """Run these stages. A stage that is started alone, as DVC does, first gets the plan for its settings."""
    for name in stages:
        if name not in ("data", "plan") and not executor.has_plan():
            plan(executor)
        # A baseline that is put off keeps its share of the time for later.
        is_put_off = name == "baseline" and executor.plan().baseline == "after the student"
        with nullcontext() if is_put_off else executor.on_the_clock(name), executor.stage(name):
            STAGES[name](executor)


def within_limit(executor: Executor) -> Experiment:
    """Return the experiment with its teachers, and with the students that keep `student.limit` if one is to be picked.

    Those may be cuts of the trained teacher, so the plan cannot know them, or the recipe that suits the first.
    """
    experiment = executor.with_teachers()
    if not experiment.settings.student.is_chosen:
        return experiment
    experiment = replace(experiment, fitting=executor.compute("students", fitting_students, experiment.candidates))
    recipe = executor.compute("recipe", checked_recipe, experiment.search)
    return replace(experiment, recipe=load_recipe(recipe, experiment.registry))


def search_recipes(executor: Executor, experiment: Experiment, seed: int = 0) -> tuple[Choice, list[Entry]]:
    """Run the experiment's strategy. `seed` is added to the seeds of the strategy and of its trials."""
    if experiment.settings.search.strategy == "none":
        return Choice(experiment.search.recipe), []
    numbers = itertools.count(1)

    def run_trials(trials: Sequence[Trial]) -> list[TrialResult]:
        trainings = []
        for trial in trials:
            training = experiment.trial(replace(trial, seed=trial.seed + seed))
            name = f"trial {next(numbers)}: {trial.recipe.name}"
            trainings.append(NamedTraining(name, training, trial.recipe.name, trial.group))
        return [outcome.as_result(trial) for trial, outcome in zip(trials, executor.train(trainings), strict=True)]

    return run_search(make_strategy(experiment.search, seed), run_trials)


def _train(executor: Executor, name: str, training: Training, recipe_name: str) -> Outcome:
    (outcome,) = executor.train([NamedTraining(name, training, recipe_name)])
    for warning in shortening(name, outcome.record):
        executor.warn(warning)
    return outcome
