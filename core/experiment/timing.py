"""The time that each stage would take, from a few steps of each training."""

import copy
import math
import statistics
import time
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, islice

from stillroom.core.compute.runtime import Runtime
from stillroom.core.experiment.experiment import Experiment
from stillroom.core.experiment.teacher_options import TeacherOption
from stillroom.core.models.network import Network
from stillroom.core.search.baseline import matched_baseline
from stillroom.core.teacher.live import LiveTeacher
from stillroom.core.training.batches import Batches
from stillroom.core.training.cohort import Cohort
from stillroom.core.training.job import Job
from stillroom.core.training.optimizers import Optimizers
from stillroom.core.training.priming import primed_images
from stillroom.core.training.setup import Setup
from stillroom.core.training.students import with_taught_steps
from stillroom.core.training.teacher_fitting import usual_tuning
from stillroom.core.training.teacher_spec import TeacherSpec
from stillroom.core.training.validation import statistics_images

_WARM_STEPS, _TIMED_STEPS, _TIMED_IMAGES = 2, 5, 32
_SPENT_OF_A_BUDGET = 0.8
"""A search ends early when it has nothing left to decide."""
_CHECKPOINT_SECONDS_A_PARAMETER = 3e-8
_BUILDS_OF_A_STUDENT = 2
"""It is checked, and then trained."""
_LOADS_OF_A_TEACHER = 4
"""It is checked, run, saved and published."""
_EXPORT_SECONDS, _RECOVERY_SECONDS = 30, 30
"""With the report; and for distilling the int8 model again, which most need. They depend little on the job."""
_LARGEST_SHARE_FOR_RECOVERY = 0.05
_PASSES_OF_THE_EXPORT = 4
"""Over the held-out images: the baseline, the student and its files are scored."""


@dataclass(frozen=True)
class Speed:
    """Seconds for one image of a training, and for what is done once."""

    feeding: float
    """For its view, with the teachers' outputs."""
    learning: float
    running: float
    building: float
    saving: float

    @classmethod
    def of(cls, job: Job) -> "Speed":
        job = replace(job, cache=None, runtime=job.runtime.model_copy(update={"teacher_cache": "off"}))
        started = time.perf_counter()
        cohort = Cohort(job, Runtime.choose(job.runtime)).train()
        batches, optimizers = Batches(cohort), Optimizers(cohort, job.spans[-1])
        feeding, learning, running, mark = [], [], [], time.perf_counter()
        building = _BUILDS_OF_A_STUDENT * (mark - started)
        with cohort.tapped():
            steps = (item for epoch in count() for item in batches.epoch(epoch % job.epoch_count))
            for _, _, batch, taught in islice(steps, _WARM_STEPS + _TIMED_STEPS):
                fed = time.perf_counter()
                loss = cohort(batch, taught, optimizers.span.phase).loss
                loss.item()  # Waits for the device.
                running.append(time.perf_counter() - fed)
                optimizers.learn(loss, optimizers.span.steps.start)
                loss.item()
                feeding.append(fed - mark)
                learning.append((mark := time.perf_counter()) - fed)
        feeds, learns, runs = (
            statistics.median(x[_WARM_STEPS:]) / job.batch_size for x in (feeding, learning, running)
        )
        building += max(0, learning[0] - learning[-1])  # The first step also makes the frozen stages' copy.
        saving = _CHECKPOINT_SECONDS_A_PARAMETER * sum(parameter.numel() for parameter in cohort.parameters())
        return cls(feeds, learns, runs, building, saving)

    def seconds(self, job: Job) -> float:
        """Of the whole of `job`, which is the timed one or differs from it in length."""
        validation = len(job.data.validation)
        run = sum(map(job.validates_after, range(job.epoch_count))) * (validation + statistics_images(job))
        run += primed_images(job)
        training = job.steps * job.batch_size * (self.feeding + self.learning)
        return training + run * self.running + job.epoch_count * self.saving + self.building


def _lasting(job: Job, epochs: float) -> Job:
    return replace(job, train=job.train.model_copy(update={"epochs": epochs}))


class TeacherTimes:
    """Of the teachers. `option` is a single foundation teacher that is timed already."""

    def __init__(self, experiment: Experiment, test_images: int, option: TeacherOption | None = None) -> None:
        self.networks: list[Network] = []
        self.testing = self._fixed = 0.0
        self._trainings: list[tuple[Speed, Job, float | None]] = []
        """Each with the most epochs that it takes of `train.epochs`, or None if it has a length of its own."""
        if option:
            self.networks, self._fixed = [option.network], option.seconds + _LOADS_OF_A_TEACHER * option.loading
            self.testing = option.loading * bool(test_images) + test_images * option.image_seconds
        for spec in () if option else experiment.teacher_specs:
            self._add(spec, test_images, is_cautious=experiment.settings.runtime.minutes is not None)

    def _add(self, spec: TeacherSpec, test_images: int, is_cautious: bool) -> None:
        data, images = spec.setup.data, 0.0
        if spec.settings.finetune and not spec.fits_head:
            tuning, images = usual_tuning(spec)
            network, speed = tuning.network(), Speed.of(job := tuning.job())
            is_open = tuning.name == "whole" and not spec.settings.train
            self._trainings.append((speed, job, spec.setup.task.tuning_epochs if is_open else None))
            if tuning.name == "trial" and is_cautious:
                self._trainings.append((speed, replace(job, is_trial=False), spec.setup.task.tuning_epochs))
        else:
            network = spec.network()
            if spec.is_trained and not spec.fits_head:
                job = spec.job()
                self._trainings.append((Speed.of(job), job, None if "epochs" in spec.settings.train else math.inf))
        each = _image_seconds(spec.setup, network)
        self._fixed += each * (images + spec.stores_outputs * (len(data.train) + len(data.validation)))
        self.testing += each * test_images
        self.networks.append(network)

    def seconds(self, epochs: float) -> float:
        return self._fixed + sum(
            speed.seconds(job if most is None else _lasting(job, min(most, epochs)))
            for speed, job, most in self._trainings
        )


class StudentTimes:
    """Of the student, its baseline and the search. `experiment` has teachers, though they need not be trained."""

    def __init__(self, experiment: Experiment) -> None:
        recipe, students = experiment.search.recipe, experiment.students
        self.job = students.job(recipe, build_student=partial(students.build, shape_only=True))
        self.speed = Speed.of(self.job)
        alone = matched_baseline(experiment.search, recipe, next(iter(recipe.students)))
        self._alone = students.job(alone, teachers=()) if experiment.data.train.labeled else None
        self.is_baseline = experiment.student_is_baseline(recipe)
        self.changes_baseline = bool(recipe.train or recipe.augment)
        self._is_live = self.job.is_taught and any(isinstance(each, LiveTeacher) for each in students.teachers)
        seconds = 60 * (experiment.settings.runtime.minutes or math.inf)
        self._recovers = _LARGEST_SHARE_FOR_RECOVERY * seconds >= _RECOVERY_SECONDS
        self._is_cached = experiment.settings.runtime.teacher_cache != "off"

    def scaled(self, factor: float) -> "StudentTimes":
        """A guess for a student that takes `factor` times as long on an image."""
        other, speed = copy.copy(self), self.speed
        other.speed = replace(speed, learning=factor * speed.learning, running=factor * speed.running)
        return other

    def student(self, epochs: float) -> float:
        return self.speed.seconds(_lasting(self.job, epochs))

    def baseline(self, epochs: float) -> float:
        if self._alone is None:
            return 0
        share = 1 / len(self.job.recipe.students)
        speed = replace(self._untaught, learning=share * self.speed.learning, running=share * self.speed.running)
        return speed.seconds(with_taught_steps(_lasting(self._alone, epochs)))

    def search(self, epochs: float, budget: float) -> float:
        speed = self._untaught if self._is_cached else self.speed
        return _SPENT_OF_A_BUDGET * budget * speed.seconds(_lasting(self.job, epochs))

    def export(self, test_images: int) -> float:
        held_out = test_images + len(self.job.data.validation)
        fixed = _EXPORT_SECONDS + _RECOVERY_SECONDS * self._recovers
        return fixed + _PASSES_OF_THE_EXPORT * held_out * self.speed.running if test_images else 0

    @property
    def _untaught(self) -> Speed:
        return replace(self.speed, feeding=0) if self._is_live else self.speed


def stage_seconds(
    teachers: TeacherTimes, students: StudentTimes, test_images: int, epochs: float, budget: float
) -> dict[str, float]:
    """In the order in which they run. `budget` is the search's. With no test images, nothing is evaluated."""
    has_baseline = test_images or students.job.data.validation.labeled or students.is_baseline
    return {
        "teacher": teachers.seconds(epochs),
        "baseline": students.baseline(epochs) if has_baseline else 0,
        "search": students.search(epochs, budget),
        "distill": 0 if students.is_baseline else students.student(epochs),
        "evaluate": teachers.testing + students.export(test_images),
    }


def estimate(experiment: Experiment, test_images: int) -> dict[str, float]:
    """For the settings as they are. `experiment` is a rehearsed one."""
    settings, teachers = experiment.settings, TeacherTimes(experiment, test_images)
    students = StudentTimes(experiment.with_unrun_teachers(teachers.networks))
    budget = settings.search.budget * (settings.search.strategy != "none")
    return stage_seconds(teachers, students, test_images, settings.train.epochs, budget)


def _image_seconds(setup: Setup, network: Network) -> float:
    runtime, split, times = Runtime.choose(setup.runtime), setup.data.train, []
    network.place(runtime.device)
    for _ in range(_WARM_STEPS):
        started = time.perf_counter()
        done = len(runtime.infer(network, split.images, min(len(split), _TIMED_IMAGES)).logits.cpu())
        times.append((time.perf_counter() - started) / done)
    network.release()
    return min(times)
