"""`stillroom check`: try each part of a run for a few steps, and say what the whole would take."""

import statistics
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import psutil
import torch

from stillroom.core.compute.runtime import Runtime
from stillroom.core.files import read_json
from stillroom.core.networks.network import Network
from stillroom.core.search.baseline import matched_baseline
from stillroom.core.training.batches import Batches
from stillroom.core.training.cohort import Cohort
from stillroom.core.training.job import Job
from stillroom.flows.checks.preflight import preflight
from stillroom.flows.project import Project
from stillroom.flows.stages.data import data_step

_TIMED_STEPS = 3


def check(project: Project) -> Iterator[str]:
    """Findings, a line at a time. The decoded images stay in the cache for the run that follows."""
    step = data_step(project)
    step.run()
    # The output folder belongs to real runs, so the store is read where it lies in the cache.
    project.store = step.files
    builder, settings = preflight(project), project.settings
    data, summary = builder.data, read_json(step.files / "summary.json")
    counts = ", ".join(f"{count:,} {name}" for name, count in summary["images"].items())
    yield f"data: {counts} images of {data.channels}x{data.size[0]}x{data.size[1]}, in {len(builder.classes)} classes"
    yield from (f"data: {line}" for line in summary["understood"])
    yield from (f"warning: {warning}" for warning in summary["warnings"])
    seconds: dict[str, float] = {}
    for index, (teacher, described) in enumerate(zip(builder.teachers, settings.teachers, strict=True)):
        yield f"teacher: {described.model}, {_described(teacher.network)}"
        if described.finetune and not described.train:
            yield "teacher: it will be fitted to your classes, perhaps at a larger size. The times leave that out."
        elif builder.trains_teacher(index):
            job = builder.teacher_job(index)
            seconds["teacher"] = seconds.get("teacher", 0.0) + job.steps * _step_seconds(job)[1]
        else:
            yield from (f"warning: {doubt}" for doubt in teacher.doubts(data, builder.task))
    job, runtime = (
        builder.job(builder.recipe, build_student=partial(builder.student, shape_only=True)),
        Runtime.choose(settings.runtime),
    )
    name = "auto; the smallest that can be had has" if settings.student.is_chosen else f"{settings.student.model},"
    yield f"student: {name} {_described(builder.rehearsal(job.recipe).students[0])}"
    yield f"recipe: {builder.recipe.name}; search: {settings.search.strategy}; on {runtime}"
    if data.train.labeled:
        baseline = builder.baseline_job(matched_baseline(builder, job.recipe, next(iter(job.recipe.students))))
        seconds["baseline"] = baseline.steps * _step_seconds(baseline)[1]
    feeding, learning = _step_seconds(job)
    seconds["distill"] = job.steps * (feeding + learning)
    parts = ", ".join(f"{name} {_duration(value)}" for name, value in seconds.items())
    yield (
        f"time: about {_duration(sum(seconds.values()))} of training ({parts})"
        + ", and more for a larger student" * settings.student.is_chosen
    )
    yield f"a search adds up to about {_duration(settings.search.budget * job.steps * learning)}"
    on_gpu = (
        f", and {torch.cuda.max_memory_allocated() / 1e9:.1f} GB on the GPU" if runtime.device.type == "cuda" else ""
    )
    yield f"memory: about {_peak_bytes() / 1e9:.1f} GB{on_gpu}"


def _peak_bytes() -> int:
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _described(network: Network) -> str:
    parameters = network.footprint()[0]
    return f"{parameters:,} parameters, {len(network.shapes.maps)} stages, embedding {network.shapes.embedding}"


def _step_seconds(job: Job) -> tuple[float, float]:
    """The time to get a batch with its teacher outputs, and the time to learn from it."""
    job = replace(job, cache=None, runtime=job.runtime.model_copy(update={"teacher_cache": "off"}))
    cohort = Cohort(job, Runtime.choose(job.runtime)).train()
    batches = Batches(cohort)
    feeding, learning, mark = [], [], time.perf_counter()
    with cohort.tapped():
        steps = (item for epoch in range(job.epoch_count) for item in batches.epoch(epoch))
        for _, _, batch, taught in islice(steps, _TIMED_STEPS + 1):
            fed = time.perf_counter()
            loss = cohort(batch, taught, job.recipe.phases[-1]).loss
            loss.backward()
            loss.item()
            feeding.append(fed - mark)
            learning.append((mark := time.perf_counter()) - fed)
    return statistics.median_low(feeding), statistics.median_low(learning)


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
