"""Chooses the teacher, the input size, the epochs and the search, so that a run fits `runtime.minutes`."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

from stillroom.core.contracts.augment_settings import usual_augmentation
from stillroom.core.errors import StillroomError
from stillroom.core.experiment.clock import Stopwatch
from stillroom.core.experiment.experiment import Experiment
from stillroom.core.experiment.input_sizes import USUAL_SIDE, Size, in_pixels, input_sizes, nearest_usual, side_of
from stillroom.core.experiment.plan import Plan, time_line
from stillroom.core.experiment.teacher_options import TeacherOption, teacher_options
from stillroom.core.experiment.timing import StudentTimes, TeacherTimes, stage_seconds
from stillroom.core.experiment.transfer import probe_score, rate_scale
from stillroom.core.models.network import Network
from stillroom.core.search.students import fitting_students, smallest_students
from stillroom.core.teacher.single_pass import ImageSource

_PLANNED_SHARE = 0.98
"""The rest is for stages that take longer than their few timed steps suggest."""
_POINTS_A_DOUBLING = 3
"""About what a student's score gains from twice the training time."""
_POINTS_A_MERIT, _POINTS_A_MERIT_WITHOUT_LABELS = 0.2, 0.7
"""And from a better teacher."""
_VIEWS_FOR_THE_USUAL_SIDE, _EPOCHS_FOR_ANY_SIDE = 8_000, 40
"""A size pays once there is time for so many views, times the cube of its side's ratio to the usual one.

Features that fit the classes already, and so get a low rate, need down to half as many.
"""
_MOST_DEMANDING_SIDE = 120
"""A pretrained classifier needs no more views at a larger side, since its features were made for large images."""
_STEP_COSTS = {3: 1, 2: 1.6, 0: 4.4}
"""By the number of frozen stages."""
_EPOCHS_FOR_THAWING, _VIEWS_FOR_THAWING = 30, 100_000
"""In a shorter training, the earlier stages lose more than they learn."""
_VIEW_SCALE = 0.8
_MILD_RATE_SCALE, _MILD_CROP, _MILD_VIEW_SCALE = 0.35, 0.4, 0.86
"""Features that fit the classes already have little to learn from strong crops."""
_LEAST_EPOCHS, _LEAST_STEPS = 1, 100
_MOST_EPOCHS = {True: 100, False: 300}
"""With and without weights to start from. Only time beyond these goes to a search."""
_NEARLY_ALL = 0.9

_Training = tuple[StudentTimes, float]
"""With its epochs."""


class TimePlanner:
    def __init__(
        self, experiment: Experiment, test_images: int, target_seconds: float, plan: Plan, stopwatch: Stopwatch
    ) -> None:
        self._given, self._test_images, self._target_seconds = experiment, test_images, target_seconds
        self._plan, self._spent = plan, stopwatch.working_seconds
        self._stated, self._data = plan.applied(experiment.settings), experiment.data
        self._fitting_seconds = 0.0

    def fitted(self, images: ImageSource) -> Plan:
        self._least_merit = -math.inf
        options = teacher_options(self._experiment(), images, lambda merit: merit > self._least_merit)
        first = next(options, None)
        self._teachers = TeacherTimes(self._experiment(), self._test_images, first)
        sizes = self._prepare_student()
        timed = nearest_usual(sizes)
        students, guesses = self._guesses(timed, sizes)
        least = guesses[sizes[-1]], self._least_epochs(students)
        if self._puts_size_before_teacher:
            least = guesses[sizes[0]], self._epochs_for(sizes[0], students)
        if first:
            self._choose_teacher(chain([first], options), guesses[sizes[0]], guesses[sizes[-1]], least)
        if self._can_do_without_teacher and not self._fits(*least):
            self._drop_teacher(least)
            students, guesses = self._guesses(timed, sizes)
        is_thawed = self._thaws(guesses[sizes[0]])
        worthwhile = [size for size in sizes if self._fits(guesses[size], self._epochs_for(size, students))]
        for size in sizes[sizes.index(worthwhile[0] if worthwhile else sizes[-1]) :]:
            if worthwhile or self._fits(guesses[size], self._least_epochs(students)):
                guesses[size] = students if size == timed and not is_thawed else self._timed(size)
            if self._fits(guesses[size], self._least_epochs(students)):
                return self._finished(*self._enlarged(guesses[size], size, sizes))
        raise self._refusal(guesses[sizes[-1]])

    def _experiment(self, size: Size = None) -> Experiment:
        plan = self._plan.changed(student={"size": size} if size else {})
        return replace(self._given, settings=plan.applied(self._given.settings))

    def _rehearsal(self, size: Size = None) -> Experiment:
        """With stand-ins for the teachers, and under a limit with the smallest student."""
        experiment = self._experiment(size).with_unrun_teachers(self._teachers.networks)
        return replace(experiment, fitting=smallest_students(experiment.students))

    def _timed(self, size: Size) -> StudentTimes:
        experiment = self._rehearsal(size)
        if experiment.fitting:
            watch = Stopwatch()
            experiment = replace(experiment, fitting=fitting_students(experiment.students))
            self._fitting_seconds = watch.working_seconds()
        return StudentTimes(experiment)

    def _guesses(self, timed: Size, sizes: list[Size]) -> tuple[StudentTimes, dict[Size, StudentTimes]]:
        students = self._timed(timed)
        return students, {size: students.scaled((side_of(size) / side_of(timed)) ** 2) for size in sizes}

    def _enlarged(self, students: StudentTimes, size: Size, sizes: list[Size]) -> tuple[StudentTimes, Size]:
        """A guess from a far smaller input is too slow, as some work does not grow. One from `size` is nearer."""
        for larger in reversed(sizes[: sizes.index(size)]):
            epochs = self._epochs_for(larger, students)
            if not self._fits(students.scaled((side_of(larger) / side_of(size)) ** 2), epochs):
                break
            if not self._fits(timed := self._timed(larger), epochs):
                break
            students, size = timed, larger
        return students, size

    def _prepare_student(self) -> list[Size]:
        """Makes the choices that need no timing. Returns the input sizes to choose among, the largest first."""
        experiment, stated = self._rehearsal(), self._stated
        job = experiment.students.job(experiment.search.recipe)
        network = experiment.students.build(member := next(iter(job.recipe.students.values())), 0, shape_only=True)
        self._has_weights, train = job.origin != "fresh", dict[str, Any]()
        self._is_pretrained_classifier = job.origin == "pretrained" and not (network.shapes.scores or member.cut)
        if job.origin == "pretrained":
            train |= {} if "keep" in stated.train.model_fields_set else {"keep": "last"}
            if job.stated.freeze is None and len(network.shapes.maps) - network.shapes.neck > max(_STEP_COSTS):
                train["freeze"] = max(_STEP_COSTS)
        augment: list[Any] = usual_augmentation(self._data.channels, self._data.size)
        is_open = "augment" not in stated.data.model_fields_set
        is_fixed = stated.student.size or stated.student.limit.latency_ms or self._data.is_ready
        least = job.task.least_side(self._data.train.labels[: self._data.train.labeled])
        sizes = [] if is_fixed else input_sizes(network, self._data.size, least)
        is_cropped = "resized_crop" in augment if is_open else job.augmentation.resized_crop >= 1 - _VIEW_SCALE**2
        is_rate_open, is_mild = job.stated.lr is None and "lr_scale" not in stated.train.model_fields_set, False
        if self._is_pretrained_classifier and is_rate_open:
            scale = self._chosen_rate((sizes and network.with_size(nearest_usual(sizes))) or network)
            if is_mild := is_open and is_cropped and scale <= _MILD_RATE_SCALE:
                augment = [{name: _MILD_CROP} if name == "resized_crop" else name for name in augment]
        is_scale_open = sizes and not network.shapes.scores and "view_scale" not in stated.train.model_fields_set
        if is_scale_open and is_cropped and job.origin == "pretrained":
            train["view_scale"] = _MILD_VIEW_SCALE if is_mild else _VIEW_SCALE
        self._plan = self._plan.changed(train=train, data={"augment": augment} if is_open else {})
        return sizes or [None]

    def _chosen_rate(self, network: Network) -> float:
        scale, notes = rate_scale(score := probe_score(network, self._given.setup)), self._plan.notes
        if score is not None:
            rate = f"{scale:g} times the usual learning rate" if scale < 1 else "the usual learning rate"
            found = f"a classifier on its pretrained features scores {score:.0f}% on labelled validation images"
            notes += (f"student: {found}, so it gets {rate}",)
        self._plan = replace(self._plan.changed(train={"lr_scale": scale}), notes=notes)
        return scale

    def _choose_teacher(
        self, options: Iterator[TeacherOption], largest: StudentTimes, smallest: StudentTimes, least: _Training
    ) -> None:
        """A better teacher leaves less time for training. If none leaves enough for `least`, the quickest is taken."""
        unlabelled = 1 - self._data.train.labeled / len(self._data.train)
        points = _POINTS_A_MERIT + unlabelled * (_POINTS_A_MERIT_WITHOUT_LABELS - _POINTS_A_MERIT)
        plenty = largest.student(_EPOCHS_FOR_THAWING) + largest.baseline(_EPOCHS_FOR_THAWING)
        ranked = []

        def worth(seconds: float) -> float:
            return _POINTS_A_DOUBLING * math.log2(min(max(seconds, 1), plenty))

        for option in options:
            self._teachers = TeacherTimes(self._given, self._test_images, option)
            free, cost = (
                self._seconds_left - smallest.export(self._test_images),
                self._teachers.seconds(0) + self._teachers.testing,
            )
            fits = self._fits(*least)
            ranked.append((fits, points * option.merit + worth(free - cost) if fits else -cost, option))
            fits, score, best = max(ranked, key=lambda entry: entry[:2])
            self._least_merit = (score - worth(free)) / points if fits else -math.inf
        self._teachers = TeacherTimes(self._given, self._test_images, best)
        chosen = best.settings.model_dump(include={"model", "size", "pretrained", "finetune"})
        self._plan = self._plan.changed(teacher=chosen)

    @property
    def _can_do_without_teacher(self) -> bool:
        """It was left to the plan, and the student can be fine-tuned on the labels that there are."""
        stated, data = self._stated, self._data
        is_open = [each.model for each in stated.teachers] == ["auto"] and not (stated.recipe or self._stated_budget)
        has_labels = data.validation.labeled and 2 * data.train.labeled >= len(data.train)
        return bool(is_open and self._has_weights and has_labels)

    @property
    def _puts_size_before_teacher(self) -> bool:
        """With so many labels, a teacher adds less than a smaller input loses."""
        is_labelled = self._data.train.labeled >= _NEARLY_ALL * len(self._data.train)
        return self._can_do_without_teacher and self._is_pretrained_classifier and is_labelled

    def _drop_teacher(self, least: _Training) -> None:
        warning = (
            f"runtime.minutes: {self._stated.runtime.minutes:g} is too few for a teacher to pay on this machine, so "
            f"the student is fine-tuned on the labels alone. A teacher needs {self._shortest(*least)[1]} or more."
        )
        changes: dict[str, Any] = {"teacher": None, "search": {"strategy": "none"}}
        self._stated = Plan(changes).applied(self._stated)
        self._plan = replace(
            self._plan, changes={**self._plan.changes, **changes}, warnings=(*self._plan.warnings, warning)
        )
        self._teachers = TeacherTimes(self._experiment(), self._test_images)

    @property
    def _frozen(self) -> int:
        return int((self._plan.changes.get("train") or {}).get("freeze", 0))

    def _thaws(self, largest: StudentTimes) -> bool:
        """With time to spare, more layers are trained."""
        enough = min(_MOST_EPOCHS[True], max(_EPOCHS_FOR_THAWING, _VIEWS_FOR_THAWING / largest.job.images))
        epochs, frozen = self._stated_epochs or enough, self._frozen
        for stages in sorted(each for each in _STEP_COSTS if each < frozen):
            if self._fits(largest.scaled(_STEP_COSTS[stages] / _STEP_COSTS[frozen]), epochs):
                self._plan = self._plan.changed(train={"freeze": stages})
                return True
        return False

    @property
    def _stated_epochs(self) -> float | None:
        recipe, train = self._given.search.named, self._stated.train
        return (recipe and recipe.train.get("epochs")) or (train.epochs if "epochs" in train.model_fields_set else None)

    def _least_epochs(self, students: StudentTimes) -> float:
        return self._stated_epochs or min(_LEAST_EPOCHS, _LEAST_STEPS / students.job.steps_per_epoch)

    def _epochs_for(self, size: Size, students: StudentTimes) -> float:
        settings = students.job.settings
        most = _MOST_DEMANDING_SIDE if self._is_pretrained_classifier else math.inf
        ratio = min(settings.view_scale * side_of(size), most) / USUAL_SIDE
        views = _VIEWS_FOR_THE_USUAL_SIDE * min(1, 2 * settings.lr_scale) * ratio**3
        epochs = max(views / students.job.images, 2 * ratio**2)
        return self._stated_epochs or min(epochs, _EPOCHS_FOR_ANY_SIDE)

    @property
    def _stated_budget(self) -> float | None:
        """None where it is open whether to search."""
        search = self._stated.search
        if search.strategy == "auto" and not search.options and "budget" not in search.model_fields_set:
            return None
        return search.budget * (search.strategy != "none")

    @property
    def _seconds_left(self) -> float:
        return _PLANNED_SHARE * 60 * (self._stated.runtime.minutes or 0) - self._spent()

    def _seconds(self, students: StudentTimes, epochs: float, budget: float | None = None) -> dict[str, float]:
        budget = budget or self._stated_budget or 0
        seconds = stage_seconds(self._teachers, students, self._test_images, epochs, budget)
        seconds["search"] += self._fitting_seconds
        # A search may change what needs no teacher. The baseline is then trained again, after the student.
        baseline, evaluate = seconds["baseline"], seconds.pop("evaluate")
        seconds["baseline"] *= not self._stated.student.is_chosen
        is_matched = budget or self._stated.student.is_chosen or students.changes_baseline
        return seconds | {
            "matched baseline": baseline if is_matched else 0,
            "evaluate": evaluate,
            "targets": self._target_seconds,
        }

    def _fits(self, students: StudentTimes, epochs: float, budget: float | None = None) -> bool:
        return sum(self._seconds(students, epochs, budget).values()) <= self._seconds_left

    def _finished(self, students: StudentTimes, size: Size) -> Plan:
        most = _MOST_EPOCHS[self._has_weights]
        epochs = self._stated_epochs or _largest(lambda x: self._fits(students, x), self._least_epochs(students), most)
        budget, search = self._stated_budget, dict[str, Any]()
        if budget is None:
            is_spare = (self._stated_epochs or epochs == most) and self._fits(students, epochs, 1)
            budget = (
                _largest(lambda x: self._fits(students, epochs, x), 1, self._stated.search.budget) if is_spare else 0
            )
            search = {"budget": budget} if budget else {"strategy": "none"}
        train = {} if self._stated_epochs else {"epochs": epochs}
        plan = self._plan.changed(student={"size": size} if size else {}, train=train, search=search)
        parts = [f"{epochs:g} epochs" + (f" at {in_pixels(size)}" if size else "")]
        parts += [f"the first {self._frozen} stages frozen"] if self._frozen else []
        parts += [f"after a search with {budget:g} times as much work" if budget else "with no search"]
        seconds = {"start": self._spent()} | self._seconds(students, epochs, budget)
        notes = [f"training: {', '.join(parts)}"]
        if teacher := plan.changes.get("teacher"):
            notes.insert(0, f"teacher: {teacher['model']}, run once on each image at {in_pixels(teacher['size'])}")
        return replace(plan, seconds=seconds, notes=(*plan.notes, *notes))

    def _shortest(self, students: StudentTimes, epochs: float) -> tuple[dict[str, float], int]:
        """The seconds of the stages of a run with this training, and the whole minutes that it needs."""
        seconds = {"start": self._spent()} | self._seconds(students, epochs)
        return seconds, math.ceil(1.1 * sum(seconds.values()) / _PLANNED_SHARE / 60)

    def _refusal(self, smallest: StudentTimes) -> StillroomError:
        seconds, least = self._shortest(smallest, self._least_epochs(smallest))
        kept = {
            "train.epochs": self._stated_epochs,
            "search": self._stated_budget,
            "student.size": self._stated.student.size,
        }
        stated = " and ".join(key for key, value in kept.items() if value)
        return StillroomError(
            f"runtime.minutes: {self._stated.runtime.minutes:g} is too few on this machine. The shortest run takes "
            f"{time_line(seconds)}, so set it to {least} or more." + f" Or leave {stated} to the plan." * bool(stated)
        )


def _largest(fits: Callable[[float], bool], low: float, high: float) -> float:
    """By bisection. `low` is known to fit."""
    if fits(high):
        return high
    while high - low > 0.02 * low:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if fits(middle) else (low, middle)
    return max(0.01, round(low, 2 if low < 3 else 1))
