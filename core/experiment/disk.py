"""The disk space that a run takes."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from stillroom.core.compute.runtime import Runtime
from stillroom.core.experiment.experiment import Experiment
from stillroom.core.training.batches import Batches
from stillroom.core.training.cohort import Cohort


def teacher_output_bytes(experiment: Experiment, cache: Path) -> int:
    """What the live teachers of a dry run's experiment would store in `cache` for the recipe that it starts from."""
    students, settings = experiment.students, experiment.settings.runtime
    job = students.job(experiment.search.recipe, build_student=partial(students.build, shape_only=True))
    stated = {"teacher_cache": settings.teacher_cache, "cache_gb": settings.cache_gb}
    job = replace(job, cache=cache, runtime=job.runtime.model_copy(update=stated))
    return Batches(Cohort(job, Runtime.choose(job.runtime))).disk_bytes
