"""`stillroom.distill`: the pipeline's stages in the caller's process, with no server and no files left behind."""

import itertools
import logging
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from torch import nn

from stillroom._api.arguments import is_auto, refuse_pipeline_keys, settings_of, with_class_count
from stillroom._api.images import is_path, training_data
from stillroom._api.result import Exporter, Result
from stillroom.core import cores
from stillroom.core.compute.seeds import seeded
from stillroom.core.contracts.augment_settings import AugmentSettings
from stillroom.core.contracts.options import merge
from stillroom.core.contracts.recipe import Recipe
from stillroom.core.contracts.score_kind import ScoreKind
from stillroom.core.contracts.strategy import Trial, TrialResult
from stillroom.core.experiment.checks import check_names
from stillroom.core.experiment.clock import Clock
from stillroom.core.experiment.experiment import Experiment
from stillroom.core.experiment.plan import Plan
from stillroom.core.experiment.planning import Planning, make_plan, needs_plan
from stillroom.core.experiment.records import kind_of, score_of, shortening
from stillroom.core.experiment.teacher import prepare_teachers
from stillroom.core.experiment.training import Outcome, Training, best_baseline, loses, train_student
from stillroom.core.experiment.workspace import RESOURCES, Workspace
from stillroom.core.export.samples import Samples
from stillroom.core.export.seen_images import SeenImages
from stillroom.core.registry import Registry
from stillroom.core.search.driver import make_strategy, run_search
from stillroom.core.search.students import fitting_students, smallest_students
from stillroom.core.timer import Stopwatch
from stillroom.core.training.validation import reference_labels

log = logging.getLogger(__name__)

_USUAL: Any = "hinton, unless the settings name one or there are `minutes` to plan for"


def distill(
    teacher: Any,
    student: nn.Module | Literal["auto"],
    train: Any,
    validation: Any = None,
    recipe: str | Path | Mapping[str, Any] = _USUAL,
    epochs: float | None = None,
    batch_size: int | None = None,
    seed: int = 0,
    *,
    minutes: float | None = None,
    settings: Mapping[str, Any] | None = None,
    plugins: Sequence[object] = (),
) -> Result:
    """Train a copy of `student` by `recipe`. Neither the teacher nor the student that you pass is changed.

    `teacher` is a module, the path of a model file, a list of those, or None. `student` is a module. Either may be
    "auto", which leaves it to its section of `settings`, or else to Stillroom. `recipe="auto"` searches first. `train`
    and `validation` are both paths, or both Datasets of (image, label). Without `validation`, a tenth of `train` is
    held out. `epochs` are 30, unless they are planned to fit `minutes`. `settings` holds any further params, such as
    `{"train": {"lr": 0.01}}`. `plugins` are modules or objects with hooks.
    """
    stopwatch = Stopwatch()
    values: dict[str, Any] = {
        "seed": seed,
        "train": {"batch_size": batch_size} | ({} if epochs is None else {"epochs": epochs}),
    }
    values |= {} if minutes is None else {"runtime": {"minutes": minutes}}
    is_planned = minutes is not None or ((settings or {}).get("runtime") or {}).get("minutes")
    if not (is_auto(recipe) or (is_planned and recipe is _USUAL)):
        values |= {"recipe": "hinton", "search": {"strategy": "none"}}
    values = merge(values, settings or {}) | ({} if is_auto(recipe) or recipe is _USUAL else {"recipe": recipe})
    chosen, modules = settings_of(teacher, student, values)
    refuse_pipeline_keys(chosen, train)
    registry = Registry([*chosen.plugins, *plugins])
    check_names(chosen, registry, modules)  # A mistake should not wait for the images.
    with (
        tempfile.TemporaryDirectory(prefix="stillroom-", ignore_cleanup_errors=True) as folder,
        training_data(train, validation, chosen, registry) as (data, originals),
        cores.shared(chosen.runtime.threads),
    ):
        if "augment" not in chosen.data.model_fields_set and data.digest is None:
            # Such a Dataset makes its own views.
            chosen = chosen.model_copy(update={"data": chosen.data.model_copy(update={"augment": AugmentSettings()})})
        with seeded(chosen.seed):  # The caller's random state is left as it was.
            experiment = with_class_count(Experiment(chosen, registry, data, modules=modules), is_path(train))
        workspace = Workspace(chosen.runtime.model_dump(include=RESOURCES), originals=originals, stopwatch=stopwatch)
        plan = _plan(experiment, workspace)
        experiment = replace(experiment, settings=(chosen := plan.applied(chosen)))
        clock = Clock(plan.budget)
        # Teachers' outputs are worth storing only if they are read again.
        is_reread = chosen.search.strategy != "none" or chosen.runtime.views or chosen.runtime.teacher_cache == "on"
        workspace = replace(workspace, cache=Path(folder, "teacher") if is_reread else None)
        clock.begin("teacher")
        experiment = _with_teachers(experiment, replace(workspace, deadline=clock.deadline))
        outcome, used, notes = _search_and_train(experiment, workspace, Path(folder), clock)
        notes = [*plan.lines(), *notes]
        task, classes = experiment.setup.task, experiment.students.classes
        scored = data.for_scoring(bool(experiment.teachers))
        samples = Samples.of(scored, reference_labels(scored.validation, experiment.teachers, task))
        seen = SeenImages.of(data, from_files=is_path(train))
    assert outcome.network
    network, figures = outcome.network(), (outcome.record["metrics"], outcome.record["history"])
    exporter, spec = Exporter(network, classes, samples, task, registry, chosen.export.targets, seen), network.spec
    return Result(
        network.deployed, *figures, classes, spec.size, spec.mean, spec.std, used.plain(), tuple(notes), exporter
    )


def _plan(experiment: Experiment, workspace: Workspace) -> Plan:
    if not needs_plan(experiment.settings):
        return Plan()
    with seeded(experiment.settings.seed):
        plan = make_plan(Planning.of(experiment), workspace)
    for line in plan.lines():
        log.info("plan: %s", line)
    for warning in plan.warnings:
        warnings.warn(warning, stacklevel=3)
    return plan


def _with_teachers(experiment: Experiment, workspace: Workspace) -> Experiment:
    if any(spec.is_trained for spec in experiment.teacher_specs):
        experiment.rehearsed()
    prepared = prepare_teachers(experiment.teacher_specs, replace(workspace, title="teacher"))
    for warning in prepared.record["warnings"]:
        warnings.warn(warning, stacklevel=3)
    experiment = experiment.with_teachers(prepared.networks, prepared.stored)
    teachers = [prepared.live.get(place, teacher) for place, teacher in enumerate(experiment.teachers)]
    for teacher, settings in zip(teachers, experiment.settings.teachers, strict=True):
        teacher.weight = settings.weight
    experiment = replace(experiment, teachers=teachers)
    smallest_students(experiment.students)
    is_chosen = experiment.settings.student.is_chosen
    return replace(experiment, fitting=fitting_students(experiment.candidates)) if is_chosen else experiment


def _search_and_train(
    experiment: Experiment, workspace: Workspace, scratch: Path, clock: Clock
) -> tuple[Outcome, Recipe, list[str]]:
    """The student, its recipe, and notes on the choice."""
    export, data = experiment.settings.export, experiment.data
    export.check_labels(data.train.labeled)
    folders = (scratch / str(number) for number in itertools.count())

    def run(training: Training, title: str) -> Outcome:
        folder = next(folders) if training.snapshots else None
        outcome = train_student(training, replace(workspace, title=title, scratch=folder, deadline=clock.deadline))
        for warning in shortening(title, outcome.record):
            warnings.warn(warning, stacklevel=4)
        return outcome

    def run_trials(trials: Sequence[Trial]) -> list[TrialResult]:
        return [run(experiment.trial(trial), trial.recipe.name).as_result(trial) for trial in trials]

    clock.begin("search")
    choice, entries = run_search(make_strategy(experiment.search), run_trials)
    recipe, metric = choice.recipe, experiment.setup.task.metrics.main
    clock.begin("baseline" if experiment.student_is_baseline(recipe) else "distill")
    student, notes = run(experiment.final(recipe, choice.start), recipe.name), [choice.reason] * bool(choice.reason)
    is_compared = export.wants_best(choice.yields_to_baseline) and data.train.labeled
    is_compared = is_compared and kind_of(student.record) is ScoreKind.ACCURACY
    if experiment.student_is_baseline(recipe) or not (is_compared or export.model == "baseline"):
        return student, recipe, notes
    earlier = entries[-1].cost * experiment.settings.train.epochs if choice.start else None
    usual = None if experiment.settings.student.is_chosen else experiment.baseline()
    trainings = [x for x in (usual, experiment.matched_baseline(recipe, student.record["member"], earlier)) if x]
    baselines = []
    for training in trainings:
        clock.begin("baseline" if training is usual else "matched baseline")
        baselines.append(run(training, "baseline"))
    baseline = best_baseline(baselines, metric)
    assert baseline
    why = "export.model asks for it"
    if is_compared:
        scores = (
            f"{score_of(student.record, metric):.1f}% against {score_of(baseline.record, metric):.1f}% trained alone"
        )
        if not loses(student, baseline, metric):
            return student, recipe, [*notes, f"On validation the student scores {scores}."]
        why = f"The distilled student lost on validation, {scores}"
    alone = trainings[baselines.index(baseline)].recipe.model_copy(update={"name": experiment.students.alone.name})
    return baseline, alone, [*notes, f"{why}, so this is the baseline."]
