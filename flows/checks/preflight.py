"""Builds everything that a run will need, so that a mistake shows before any training."""

import functools

from stillroom.core.search.driver import make_strategy
from stillroom.core.training.job_builder import JobBuilder
from stillroom.flows.project import Project


@functools.lru_cache(maxsize=1)
def preflight(project: Project) -> JobBuilder:
    """Returns the builder with its teachers as they are before any training here."""
    builder = project.builder
    builder = builder.with_teachers([builder.teacher_network(index) for index in range(len(project.settings.teachers))])
    make_strategy(builder)
    return builder
