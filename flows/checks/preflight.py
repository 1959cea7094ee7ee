"""Builds everything that a run will need, so that a mistake shows before any training."""

import functools
from dataclasses import replace

from stillroom.core.search.driver import make_strategy
from stillroom.core.search.students import smallest_students
from stillroom.core.training.job_builder import JobBuilder
from stillroom.flows.project import Project


@functools.lru_cache(maxsize=1)
def preflight(project: Project) -> JobBuilder:
    """The builder with its teachers as they are before any training here, and under a limit its smallest student."""
    builder = project.builder
    builder = builder.with_teachers([builder.teacher_network(index) for index in range(len(project.settings.teachers))])
    builder = replace(builder, fitting=smallest_students(builder))
    make_strategy(builder)
    return builder
