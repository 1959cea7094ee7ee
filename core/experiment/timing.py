"""The time that each stage would take, from a few steps of each training."""

import statistics
import time
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

from stillroom.core.compute.runtime import Runtime
from stillroom.core.experiment.experiment import Experiment
from stillroom.core.models.network import Network
from stillroom.core.search.baseline import matched_baseline
from stillroom.core.training.batches import Batches
from stillroom.core.training.cohort import Cohort
from stillroom.core.training.job import Job
from stillroom.core.training.optimizers import Optimizers
from stillroom.core.training.setup import Setup
from stillroom.core.training.teacher_fitting import usual_tuning

_WARM_STEPS, _TIMED_STEPS, _TIMED_IMAGES = 2, 5, 32
_WITH_VALIDATION = 1.15
_SPENT_OF_A_BUDGET = 0.8
"""A search ends early when it has nothing left to decide."""
_EXPORT_SECONDS = 45
"""With the servers' start and the report. They depend little on the job."""


@dataclass(frozen=True)
class _Whole:
    """Seconds of a whole training."""

    feeding: float
    """For its batches, with the teachers' outputs."""
    learning: float

    @property
    def seconds(self) -> float:
        return self.feeding + self.learning


def stage_seconds(experiment: Experiment, test_images: int) -> dict[str, float]:
    """`experiment` is a rehearsed one."""
    settings, setup, seconds, networks = experiment.settings, experiment.setup, {"teacher": 0.0}, []
    for spec in experiment.teacher_specs:
        if spec.fits_head:
            networks.append(spec.network())
        elif spec.settings.finetune:
            tuning, images = usual_tuning(spec)
            networks.append(tuning.network())
            seconds["teacher"] += _whole(tuning.job()).seconds + images * _image_seconds(setup, networks[-1])
        else:
            networks.append(spec.network())
            seconds["teacher"] += _whole(spec.job()).seconds if spec.is_trained else 0
        if spec.stores_outputs:
            seconds["teacher"] += (len(setup.data.train) + len(setup.data.validation)) * _image_seconds(
                setup, networks[-1]
            )
    testing = test_images * sum(_image_seconds(setup, network) for network in networks)
    recipe, students = experiment.search.recipe, experiment.with_unrun_teachers(networks).students
    shapes = partial(students.build, shape_only=True)
    if setup.data.train.labeled:
        alone = matched_baseline(experiment.search, recipe, next(iter(recipe.students)))
        seconds["baseline"] = _whole(students.baseline_job(alone, build_student=shapes)).seconds
    student = _whole(students.job(recipe, build_student=shapes))
    if settings.search.strategy != "none":
        is_cached = settings.runtime.teacher_cache != "off"
        trials = _SPENT_OF_A_BUDGET * settings.search.budget
        seconds["search"] = trials * (student.learning if is_cached else student.seconds)
    return seconds | {"distill": student.seconds, "evaluate": testing + _EXPORT_SECONDS}


def _image_seconds(setup: Setup, network: Network) -> float:
    runtime, split, times = Runtime.choose(setup.runtime), setup.data.train, []
    network.place(runtime.device)
    for _ in range(_WARM_STEPS):
        started = time.perf_counter()
        count = len(runtime.infer(network, split.images, min(len(split), _TIMED_IMAGES)).logits.cpu())
        times.append((time.perf_counter() - started) / count)
    network.release()
    return min(times)


def _whole(job: Job) -> _Whole:
    job = replace(job, cache=None, runtime=job.runtime.model_copy(update={"teacher_cache": "off"}))
    cohort = Cohort(job, Runtime.choose(job.runtime)).train()
    batches, optimizers = Batches(cohort), Optimizers(cohort, job.spans[-1])
    feeding, learning, mark = [], [], time.perf_counter()
    with cohort.tapped():
        steps = (item for epoch in range(job.epoch_count) for item in batches.epoch(epoch))
        for _, _, batch, taught in islice(steps, _WARM_STEPS + _TIMED_STEPS):
            fed = time.perf_counter()
            loss = cohort(batch, taught, optimizers.span.phase).loss
            optimizers.learn(loss, optimizers.span.steps.start)
            loss.item()  # Waits for the device.
            feeding.append(fed - mark)
            learning.append((mark := time.perf_counter()) - fed)
    feeds, learns = (job.steps * statistics.median_low(each[-_TIMED_STEPS:]) for each in (feeding, learning))
    return _Whole(feeds, _WITH_VALIDATION * learns)
