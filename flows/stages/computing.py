"""A function whose result is plain data, as a cached step."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from stillroom.core.experiment.workspace import Workspace
from stillroom.core.files import read_json, write_json
from stillroom.flows.caching.steps import Step
from stillroom.flows.project import Project

_FILE = "result.json"


def computing_step(project: Project, name: str, function: Callable[..., Any], *inputs: Any) -> Step:
    return Step(project, name, _compute, function, inputs)


def result_of(step: Step) -> Any:
    return read_json(step.files / _FILE)


def _compute(function: Callable[..., Any], inputs: tuple[Any, ...], files: Path, workspace: Workspace) -> None:
    write_json(files / _FILE, function(*inputs))
