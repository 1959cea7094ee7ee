"""Estimates the time of each stage from a few timed steps on this machine."""

import statistics
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, islice, pairwise

from torch import nn

from stillroom.core import timer
from stillroom.core.compute.runtime import Runtime
from stillroom.core.config.settings import RuntimeSettings
from stillroom.core.contracts.outputs import Outputs
from stillroom.core.data.store import Split
from stillroom.core.data.transfer import to_view
from stillroom.core.experiment.experiment import Experiment
from stillroom.core.export.float_inference import float_forward
from stillroom.core.export.formats import OneTensor, program_of
from stillroom.core.export.reference_images import embedded_images
from stillroom.core.models.network import Network
from stillroom.core.models.onnx_export import quiet
from stillroom.core.plan.clock import Budget
from stillroom.core.plan.teacher_options import TeacherOption
from stillroom.core.search.baseline import matched_baseline
from stillroom.core.teacher.head_cost import head_cost
from stillroom.core.teacher.live import LiveTeacher
from stillroom.core.teacher.single_pass import SMALLEST_SAMPLE
from stillroom.core.training.batches import Batches
from stillroom.core.training.cohort import Cohort
from stillroom.core.training.job import Job
from stillroom.core.training.optimizers import Optimizers
from stillroom.core.training.pace import WARM_UP_STEPS
from stillroom.core.training.priming import primed_images
from stillroom.core.training.starts import probed_images
from stillroom.core.training.students import with_taught_steps
from stillroom.core.training.teacher_fitting import usual_tuning
from stillroom.core.training.teacher_spec import TeacherSpec

_TIMED_STEPS = 5


@dataclass(frozen=True)
class EvaluationSize:
    """All that the plan is told of the test split. With no images, nothing is evaluated or exported."""

    images: int = 0
    has_labels: bool = True


@dataclass(frozen=True)
class StepTime:
    """The seconds that each part of a training step takes for one image."""

    feeding: float
    """Making the view, and getting the teachers' outputs for it."""
    forward: float
    backward: float
    updating: float
    cores: float = 1
    """The processor seconds that this process got in each second of the timing."""
    starting: float = 0
    """The seconds that a training needs once, to build its networks and to warm up."""

    @classmethod
    def measure(cls, job: Job) -> "StepTime":
        job = replace(job, cache=None, runtime=job.runtime.model_copy(update={"teacher_cache": "off"}))
        watch = timer.Stopwatch()
        cohort = Cohort(job, Runtime.choose(job.runtime)).train()
        batches, optimizers = Batches(cohort), Optimizers(cohort, job.spans[-1])
        steps = (step for epoch in count() for step in batches.epoch(epoch % job.epoch_count))
        timings = []
        with cohort.tapped():
            marks = [timer.now()]
            for _, _, batch, taught in islice(steps, WARM_UP_STEPS + _TIMED_STEPS):
                marks.append(timer.now())
                loss = cohort(batch, taught, optimizers.span.phase).loss
                loss.item()  # This waits for the device.
                marks.append(timer.now())
                optimizers.scaler.scale(loss).backward()
                loss.item()
                marks.append(timer.now())
                optimizers.step(optimizers.span.steps.start)
                loss.item()
                marks.append(timer.now())
                timings.append([(end - start) / job.batch_size for start, end in pairwise(marks)])
                marks = marks[-1:]
        feeding, forward, backward, updating = map(statistics.median, zip(*timings[WARM_UP_STEPS:], strict=True))
        in_steps = len(timings) * job.batch_size * (feeding + forward + backward + updating)
        return cls(feeding, forward, backward, updating, watch.cores(), max(0, watch.seconds() - in_steps))

    def scaled(self, factor: float) -> "StepTime":
        """Returns a guess for a network whose passes take `factor` times as long."""
        return replace(self, forward=factor * self.forward, backward=factor * self.backward)

    def seconds(self, job: Job) -> float:
        """Returns the time of the whole of `job`, which is the timed one or differs from it in length."""
        validations = 1 + sum(map(job.validates_after, range(job.epoch_count - 1)))
        learning = self.forward + self.backward + self.updating
        steps = job.steps * (self.feeding + learning) + validations * job.validation_steps * learning
        images_run_once = primed_images(job) + probed_images(job)
        return self.starting + steps * job.batch_size + images_run_once * (self.feeding + self.forward)


@dataclass(frozen=True)
class TeacherTime:
    """The time that one teacher takes."""

    network: Network
    running: float
    """The seconds in which it runs on training and validation images, and gets a head."""
    image_seconds: float
    """The seconds that it needs for one test image."""
    is_stored: bool
    loading: float = 0
    training: tuple[StepTime, Job] | None = None
    most_epochs: float | None = None
    """Its training takes `train.epochs`, up to so many. This is None if the training has a length of its own."""

    @classmethod
    def of_option(cls, option: TeacherOption) -> "TeacherTime":
        return cls(option.network, option.seconds + option.head_seconds, option.image_seconds, True, option.loading)

    @classmethod
    def measure(cls, spec: TeacherSpec) -> "TeacherTime":
        data, job, most_epochs = spec.setup.data, None, None
        images: float = len(data.train) + len(data.validation) if spec.stores_outputs else 0
        if spec.settings.finetune and not spec.fits_head:
            tuning, probed_images = usual_tuning(spec)
            network, job, images = tuning.network(), tuning.job(), images + probed_images
            if tuning.name == "whole" and not spec.settings.train:
                most_epochs = spec.setup.task.defaults.tuning_epochs
        else:
            network = spec.network()
            if spec.is_trained and not spec.fits_head:
                job, most_epochs = spec.job(), None if "epochs" in spec.settings.train else float("inf")
        seconds = spec.settings.crops * _image_seconds(network, data.train, Runtime.choose(spec.setup.runtime))
        training = (StepTime.measure(job), job) if job else None
        running = seconds * images + (head_cost(network, data, spec.setup.task).seconds if spec.fits_head else 0)
        return cls(network, running, seconds, spec.stores_outputs, training=training, most_epochs=most_epochs)

    def seconds(self, epochs: float) -> float:
        """Returns the time of its part of the `teacher` stage."""
        if self.training is None:
            return self.running
        step, job = self.training
        if self.most_epochs is not None:
            job = job.with_settings(epochs=min(epochs, self.most_epochs))
        return self.running + step.seconds(job)


@dataclass(frozen=True)
class StudentTime:
    """The time that the student's trainings and its evaluation take."""

    job: Job
    baseline_job: Job | None
    """This is None where no baseline is trained."""
    is_baseline: bool
    """Whether the `baseline` stage trains the student itself, so that there is only one training."""
    step: StepTime
    scoring: float
    """The seconds in which the finished student answers for one image."""
    tracing: float
    """The processor seconds in which `torch.export` traces it."""

    @classmethod
    def measure(cls, experiment: Experiment, test_images: int, like: "StudentTime | None" = None) -> "StudentTime":
        """`experiment` has teachers, though they need not be trained. `like` timed this student in another training."""
        recipe, students, data = experiment.search.recipe, experiment.students, experiment.data
        job = students.job(recipe, build_student=partial(students.build, shape_only=True))
        name, member = next(iter(job.recipe.students.items()))
        is_baseline, baseline_job = experiment.student_is_baseline(recipe), None
        if is_baseline and experiment.settings.student.is_chosen:
            is_baseline = False  # Its shape is picked after the `baseline` stage, so the one training is `distill`.
        elif data.train.labeled and (test_images or data.validation.labeled or is_baseline):
            baseline_job = students.job(matched_baseline(experiment.search, recipe, name), teachers=())
        scoring, tracing = (like.scoring, like.tracing) if like else (0, 0)
        if test_images and not like:
            network = job.build_student(member, 0)
            scoring = _scoring_seconds(network, data.train, job.runtime, test_images)
            tracing = _tracing_seconds(network)
        return cls(job, baseline_job, is_baseline, StepTime.measure(job), scoring, tracing)

    def scaled(self, factor: float) -> "StudentTime":
        """Returns a guess for an input with `factor` times as many pixels."""
        return replace(self, step=self.step.scaled(factor), scoring=factor * self.scoring)

    def student(self, epochs: float) -> float:
        return 0 if self.is_baseline else self.step.seconds(self.job.with_settings(epochs=epochs))

    def baseline(self, epochs: float) -> float:
        if self.baseline_job is None:
            return 0
        step = self._step_without_teachers.scaled(1 / len(self.job.recipe.students))
        return step.seconds(with_taught_steps(self.baseline_job.with_settings(epochs=epochs)))

    def trial(self, epochs: float) -> float:
        """Trials share a live teacher's outputs, so they do not wait for it."""
        return self._step_without_teachers.seconds(self.job.with_settings(epochs=epochs))

    @property
    def _step_without_teachers(self) -> StepTime:
        is_live = self.job.is_taught and any(isinstance(teacher, LiveTeacher) for teacher in self.job.teachers)
        return replace(self.step, feeding=0) if is_live else self.step


@dataclass(frozen=True)
class RunTime:
    """The time that each stage takes, as it depends on the epochs."""

    teachers: list[TeacherTime]
    student: StudentTime
    test: EvaluationSize
    search_budget: float

    def budget(self, epochs: float, seconds: float = 0, start: float = 0, targets: Sequence[float] = ()) -> Budget:
        """Returns the stages' times for a run that has `seconds`, of which `start` have passed."""
        student, cores = self.student, self.student.step.cores
        rivals = [student.baseline_job is not None, probed_images(student.job) > 0]
        # The student is scored in float and in int8, and the int8 file is validated.
        images = (2 + sum(rivals)) * self.test.images + len(student.job.data.validation)
        scoring = (images + embedded_images(student.job.data, student.job.task)) * student.scoring
        teacher_test = 0.0
        for teacher in self.teachers if self.test.images else ():
            can_sample = teacher.is_stored and self.test.has_labels
            fewest = min(SMALLEST_SAMPLE, self.test.images) if can_sample else self.test.images
            scoring += teacher.loading + fewest * teacher.image_seconds
            teacher_test += (self.test.images - fewest) * teacher.image_seconds
        budget = Budget(seconds=seconds, scoring=cores * scoring, tracing=student.tracing, teacher_test=teacher_test)
        stages = {
            "start": start,
            "teacher": sum(teacher.seconds(epochs) for teacher in self.teachers),
            "search": self.search_budget * student.trial(epochs),
            "distill": student.student(epochs),
            "baseline": student.baseline(epochs),
            "evaluate": budget.reserve(targets).seconds(cores),
        }
        return budget.model_copy(update={"stages": stages})


def estimate(experiment: Experiment, test: EvaluationSize) -> dict[str, float]:
    """Returns the seconds of each stage, for the settings as they are. `experiment` has passed its dry run."""
    search, epochs = experiment.settings.search, experiment.settings.train.epochs
    teachers = [TeacherTime.measure(spec) for spec in experiment.teacher_specs]
    student = StudentTime.measure(experiment.with_unrun_teachers([each.network for each in teachers]), test.images)
    run = RunTime(teachers, student, test, 0 if search.strategy == "none" else search.budget)
    return run.budget(epochs).stages


def _image_seconds(network: Network, split: Split, runtime: Runtime) -> float:
    network.place(runtime.device)
    images = len(next(runtime.chunks(len(split), network)))
    seconds = _quickest(lambda: runtime.infer(network, split.images, images))
    network.release()
    return seconds / images


def _scoring_seconds(network: Network, split: Split, settings: RuntimeSettings, test_images: int) -> float:
    runtime = Runtime.choose(settings)
    rows = next(runtime.chunks(len(split), network))
    with float_forward(network, settings, test_images) as forward:
        return _quickest(lambda: forward(to_view(split.images[rows], runtime.device))) / len(rows)


def _quickest(run: Callable[[], Outputs]) -> float:
    """Returns the least seconds of a few runs, of which the first also warm up."""
    seconds = []
    for _ in range(WARM_UP_STEPS + 1):
        watch = timer.Stopwatch()
        run().logits.cpu()  # This waits for the device.
        seconds.append(watch.seconds())
    return min(seconds)


def _tracing_seconds(network: Network) -> float:
    images = network.probe().cpu()
    program_of(OneTensor(nn.ReLU()), images)  # The first tracing also pays for imports.
    watch = timer.Stopwatch()
    # A model that cannot be traced fails as quickly in the export, which then says why.
    with suppress(Exception), quiet():
        program_of(OneTensor(network.deployed.eval()), images)
    return watch.cpu_seconds()
