"""Builds everything that a run will need, so that a mistake shows before any training."""

import functools

from stillroom.core.search import make_strategy
from stillroom.core.workbench import Workbench
from stillroom.flows.project import Project


@functools.lru_cache(maxsize=1)
def preflight(project: Project) -> Workbench:
    """Returns the bench with its teachers as they are before any training here."""
    bench = project.bench
    bench = bench.with_teachers([bench.teacher_network(index) for index in range(len(project.settings.teachers))])
    make_strategy(project.settings.search, bench.job(project.recipe))
    return bench
