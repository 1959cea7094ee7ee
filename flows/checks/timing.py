"""The time that each stage would take, from a few steps of each training."""

import statistics
import time
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

from stillroom.core.compute.runtime import Runtime
from stillroom.core.models.network import Network
from stillroom.core.search.baseline import matched_baseline
from stillroom.core.training.batches import Batches
from stillroom.core.training.cohort import Cohort
from stillroom.core.training.job import Job
from stillroom.core.training.job_builder import JobBuilder
from stillroom.core.training.optimizers import Optimizers
from stillroom.core.training.teacher_fitting import usual_course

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


def stage_seconds(builder: JobBuilder, test_images: int) -> dict[str, float]:
    """`builder` has its teachers as they are before any training here."""
    settings, seconds, networks = builder.settings, {"teacher": 0.0}, []
    for index, described in enumerate(settings.teachers):
        if described.finetune:
            tuning, images = usual_course(builder, index)
            networks.append(tuning.network(builder))
            seconds["teacher"] += _whole(tuning.job(builder)).seconds + images * _image_seconds(builder, networks[-1])
        else:
            networks.append(builder.teachers[index].unfolded())
            seconds["teacher"] += _whole(builder.teacher_job(index)).seconds if builder.trains_teacher(index) else 0
    testing = test_images * sum(_image_seconds(builder, network) for network in networks)
    recipe, builder = builder.recipe, builder.with_teachers(networks)
    shapes = partial(builder.student, shape_only=True)
    if builder.data.train.labeled:
        baseline = builder.baseline_job(matched_baseline(builder, recipe, next(iter(recipe.students))))
        seconds["baseline"] = _whole(replace(baseline, build_student=shapes)).seconds
    student = _whole(builder.job(recipe, build_student=shapes))
    if settings.search.strategy != "none":
        is_cached = settings.runtime.teacher_cache != "off"
        trials = _SPENT_OF_A_BUDGET * settings.search.budget
        seconds["search"] = trials * (student.learning if is_cached else student.seconds)
    return seconds | {"distill": student.seconds, "evaluate": testing + _EXPORT_SECONDS}


def _image_seconds(builder: JobBuilder, network: Network) -> float:
    runtime, split, times = Runtime.choose(builder.settings.runtime), builder.data.train, []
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
