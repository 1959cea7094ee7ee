"""Chooses the teacher, the student's input size and its frozen stages for `runtime.minutes`, and shares the minutes.

Each is timed once. The epochs that come out are only an estimate, since the trainings follow the clock.
"""

import math
from bisect import bisect
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

from stillroom.core.errors import StillroomError
from stillroom.core.experiment.experiment import Experiment
from stillroom.core.plan.choices import Choices, time_line
from stillroom.core.plan.clock import Budget
from stillroom.core.plan.input_sizes import Size, epochs_needed, in_pixels, side_of
from stillroom.core.plan.student_defaults import student_defaults
from stillroom.core.plan.teacher_options import TeacherOption, teacher_options
from stillroom.core.plan.timing import EvaluationSize, RunTime, StudentTime, TeacherTime
from stillroom.core.search.students import fitting_students, smallest_students
from stillroom.core.teacher.single_pass import ImageSource
from stillroom.core.timer import Stopwatch

_QUALITY_A_DOUBLING_WITH_LABELS, _QUALITY_A_DOUBLING_WITHOUT = 15, 4
"""A student gains about as much from twice the training time as from a teacher with so much more quality."""
_NOTHING_TO_TEACH = "teacher: none, since every image has its labels. It would teach on others, in data.unlabeled."


def plan_minutes(
    experiment: Experiment,
    test: EvaluationSize,
    images: ImageSource,
    stopwatch: Stopwatch,
    targets: Sequence[float] = (),
) -> Choices:
    """Keeps every setting that `experiment` states. `stopwatch` has run since the command began."""
    return _Planner(experiment, test, stopwatch, targets).plan(images)


class _Planner:
    def __init__(
        self, experiment: Experiment, test: EvaluationSize, stopwatch: Stopwatch, targets: Sequence[float]
    ) -> None:
        self._given, self._test, self._stopwatch, self._targets = experiment, test, stopwatch, targets
        self._stated, self._minutes = experiment.settings, experiment.settings.runtime.minutes or 0
        self._choices = Choices({} if self._search_budget else {"search": {"strategy": "none"}})
        self._best_so_far: tuple[float, RunTime] | None = None
        """The score of the best teacher that fits so far, and the run without a teacher."""

    def plan(self, images: ImageSource) -> Choices:
        options, first = teacher_options(self._given, images, self._may_be_best), None
        if self._would_teach_nothing:
            self._choices, teachers = replace(self._choices.without_teacher(), notes=(_NOTHING_TO_TEACH,)), []
        elif first := next(options, None):
            teachers = [TeacherTime.of_option(first)]
        else:
            teachers = [TeacherTime.measure(spec) for spec in self._given.teacher_specs]

        self._defaults = student_defaults(self._experiment(teachers), self._stated)
        self._change(train=self._defaults.train, data=self._defaults.data)
        if not self._stated_epochs:
            self._change(train={"max_epochs": self._defaults.max_epochs})
        run = self._timed(teachers)
        best = None
        if first:
            best, run = self._with_best_teacher(run, chain([first], options))
        if run.teachers and self._may_drop_teacher and run.student.job.origin != "fresh":
            needed = self._training_beside_teacher(run)
            if not self._fits(*needed):
                self._drop_teacher(_whole_minutes(self._budget(*needed)))
                run = self._timed([], run)

        sizes = self._defaults.sizes
        size = next((size for size in sizes if self._fits(*self._needed_training(run, size))), sizes[-1])
        run = self._with_fewest_frozen(run) if size == sizes[0] else self._at(run, size)
        if not self._fits(run, self._least_epochs(run)):
            raise self._refusal(run)
        if best and best.with_crops and run.teachers:
            run = self._with_crops_if_spare(run, best.with_crops)
        return self._finished(run, size)

    def _change(self, **sections: Mapping[str, Any]) -> None:
        self._choices = self._choices.changed(**sections)

    def _experiment(self, teachers: list[TeacherTime], size: Size = None, freeze: int | None = None) -> Experiment:
        """Returns the experiment with the choices so far, stand-ins for its teachers, and the smallest student."""
        choices = self._choices.changed(student={"size": size} if size else {})
        settings = choices.changed(train={"freeze": freeze} if freeze else {}).applied(self._stated)
        experiment = replace(self._given, settings=settings).with_unrun_teachers([each.network for each in teachers])
        return replace(experiment, fitting=smallest_students(experiment.students))

    def _timed(self, teachers: list[TeacherTime], like: RunTime | None = None, freeze: int | None = None) -> RunTime:
        """Times the student at its largest input size. Only its steps are timed again after `like`."""
        experiment = self._experiment(teachers, self._defaults.sizes[0], freeze)
        if experiment.fitting:
            experiment = replace(experiment, fitting=fitting_students(experiment.students))
        student = StudentTime.measure(experiment, self._test.images, like.student if like else None)
        return RunTime(teachers, student, self._test, self._search_budget)

    def _with_fewest_frozen(self, run: RunTime) -> RunTime:
        """Lets one stage after another learn, as long as the time allows the epochs from which that pays."""
        for stages, epochs in list(self._defaults.freezes.items())[1:]:
            if self._stated_epochs and self._stated_epochs < epochs:
                break
            epochs = self._stated_epochs or epochs
            # Its steps can only be slower, so they are timed only if the present ones would do.
            if not self._fits(run, epochs):
                break
            thawed = self._timed(run.teachers, run, stages)
            if not self._fits(thawed, epochs):
                break
            self._change(train={"freeze": stages})
            run = thawed
        return run

    def _at(self, run: RunTime, size: Size) -> RunTime:
        """Returns the timed run as it would be at another input size."""
        return replace(run, student=run.student.scaled((side_of(size) / side_of(self._defaults.sizes[0])) ** 2))

    def _with_best_teacher(self, run: RunTime, options: Iterator[TeacherOption]) -> tuple[TeacherOption, RunTime]:
        """Weighs each teacher's quality against the training time that it leaves.

        If none leaves time for the least training, the quickest is taken.
        """
        ranked = []
        for option in options:
            taught = replace(run, teachers=[TeacherTime.of_option(option)])
            fits, seconds = self._fits(*self._least_training(taught)), self._training_seconds(taught)
            ranked.append((fits, option.quality + self._quality_of(seconds) if fits else seconds, option, taught))
            fits, score, best, best_run = max(ranked, key=lambda entry: entry[:2])
            if fits:
                self._best_so_far = score, replace(run, teachers=[])
        self._change(teacher=best.settings.model_dump(include={"model", "size", "pretrained", "finetune"}))
        return best, best_run

    def _with_crops_if_spare(self, run: RunTime, option: TeacherOption) -> RunTime:
        """Gives the teacher time that the student has no use for, if crops keep an image's class."""
        cropped = replace(run, teachers=[TeacherTime.of_option(option)])
        is_spare = not self._stated_epochs and self._fits(cropped, self._defaults.max_epochs)
        if not (is_spare and run.student.job.augmentation.resized_crop):
            return run
        self._change(teacher={"crops": option.settings.crops})
        return cropped

    def _may_be_best(self, quality: float, least_seconds: float) -> bool:
        """A teacher that cannot beat the best so far is not downloaded."""
        if self._best_so_far is None:
            return not least_seconds
        score, untaught = self._best_so_far
        return quality + self._quality_of(self._training_seconds(untaught) - least_seconds) > score

    def _quality_of(self, training_seconds: float) -> float:
        """Returns what this time is worth on the teachers' scale. The fewer the labels, the more a teacher counts."""
        labelled = self._given.data.train.labeled / len(self._given.data.train)
        doubling = labelled * _QUALITY_A_DOUBLING_WITH_LABELS + (1 - labelled) * _QUALITY_A_DOUBLING_WITHOUT
        return doubling * math.log2(max(training_seconds, 1))

    def _training_seconds(self, run: RunTime) -> float:
        """Returns the time that is left for the trainings at the smallest input size."""
        stages = self._budget(self._at(run, self._defaults.sizes[-1]), self._least_epochs(run)).stages
        return 60 * self._minutes - stages["start"] - stages["teacher"] - stages["evaluate"]

    @property
    def _may_drop_teacher(self) -> bool:
        """That needs a teacher that was left to the plan, and labels on most images."""
        stated, data = self._stated, self._given.data
        is_open = [each.model for each in stated.teachers] == ["auto"] and not (stated.recipe or self._search_budget)
        return bool(is_open and data.validation.labeled and 2 * data.train.labeled >= len(data.train))

    @property
    def _would_teach_nothing(self) -> bool:
        given = self._given
        return self._may_drop_teacher and given.search.needs_no_stored_teacher and given.teacher_specs[0].stores_outputs

    def _drop_teacher(self, needed_minutes: int) -> None:
        warning = (
            f"runtime.minutes: {self._minutes:g} is too few for a teacher to pay on this machine, so the student is "
            f"fine-tuned on the labels alone. A teacher needs {needed_minutes} or more."
        )
        self._choices = replace(self._choices.without_teacher(), warnings=(warning,))

    def _least_training(self, run: RunTime) -> tuple[RunTime, float]:
        """Returns the shortest run, and its epochs."""
        return self._at(run, self._defaults.sizes[-1]), self._least_epochs(run)

    def _training_beside_teacher(self, run: RunTime) -> tuple[RunTime, float]:
        """Returns the run and the epochs that a teacher must leave time for, if there could be none instead.

        With a label on every image, a teacher adds less than a smaller input or a frozen stage loses.
        """
        defaults, train = self._defaults, self._given.data.train
        if train.labeled < len(train) or not defaults.is_pretrained_classifier:
            return self._least_training(run)
        run, epochs = self._needed_training(run, defaults.sizes[0])
        if self._stated_epochs or not defaults.freezes:
            return run, epochs
        fewest = min(defaults.freezes)
        return self._timed(run.teachers, run, fewest), max(epochs, defaults.freezes[fewest])

    def _needed_training(self, run: RunTime, size: Size) -> tuple[RunTime, float]:
        """Returns the run at `size`, and the epochs from which that size pays."""
        needed = epochs_needed(size, run.student.job, self._defaults.is_pretrained_classifier)
        return self._at(run, size), self._stated_epochs or min(needed, self._defaults.max_epochs)

    def _least_epochs(self, run: RunTime) -> float:
        return self._stated_epochs or min(1, self._needed_training(run, self._defaults.sizes[-1])[1])

    @property
    def _stated_epochs(self) -> float | None:
        recipe, train = self._given.search.named, self._stated.train
        if recipe and "epochs" in recipe.train:
            return float(recipe.train["epochs"])
        return train.epochs if "epochs" in train.model_fields_set else None

    @property
    def _search_budget(self) -> float:
        """There is a search only if the user asked for one, since a longer training gains more."""
        search = self._stated.search
        is_stated = search.strategy != "auto" or search.options or "budget" in search.model_fields_set
        return search.budget if is_stated and search.strategy != "none" else 0

    def _budget(self, run: RunTime, epochs: float) -> Budget:
        return run.budget(epochs, 60 * self._minutes, self._stopwatch.seconds(), self._targets)

    def _fits(self, run: RunTime, epochs: float) -> bool:
        return sum(self._budget(run, epochs).stages.values()) <= 60 * self._minutes

    def _finished(self, run: RunTime, size: Size) -> Choices:
        if epochs := self._stated_epochs:
            parts = [f"{epochs:g} epochs"]
        else:
            hundredths = range(1, math.ceil(100 * self._defaults.max_epochs) + 1)
            fitting = bisect(hundredths, False, key=lambda count: not self._fits(run, count / 100))
            epochs = max(1, fitting) / 100
            self._change(train={"epochs": epochs})
            parts = [f"about {epochs:.3g} epochs"]
        if size:
            self._change(student={"size": size})
            parts[0] += f" at {in_pixels(size)}"
        if frozen := (self._choices.changes.get("train") or {}).get("freeze"):
            parts.append(f"the first {frozen} stages frozen" if frozen > 1 else "the first stage frozen")
        searching = f"after a search with {run.search_budget:g} times as much work"
        parts.append(searching if run.search_budget else "with no search")
        notes = [*self._choices.notes, *self._defaults.notes]
        if teacher := self._choices.changes.get("teacher"):
            shown = f"on {teacher['crops']} crops of" if "crops" in teacher else "once on"
            notes.append(f"teacher: {teacher['model']}, run {shown} each image at {in_pixels(teacher['size'])}")
        notes.append(f"training: {', '.join(parts)}")
        return replace(self._choices, budget=self._budget(run, epochs), notes=tuple(notes))

    def _refusal(self, run: RunTime) -> StillroomError:
        budget = self._budget(run, self._least_epochs(run))
        message = (
            f"runtime.minutes: {self._minutes:g} is too few on this machine. The shortest run takes "
            f"{time_line(budget.stages)}, so set it to {_whole_minutes(budget)} or more."
        )
        size = self._stated.student.size
        kept = {"train.epochs": self._stated_epochs, "search": self._search_budget, "student.size": size}
        if stated := [key for key, value in kept.items() if value]:
            message += f" Or leave {' and '.join(stated)} to the plan."
        return StillroomError(message)


def _whole_minutes(budget: Budget) -> int:
    """Returns minutes that suffice for `budget`, with one to spare for a next timing that comes out slower."""
    return math.ceil(sum(budget.stages.values()) / 60) + 1
