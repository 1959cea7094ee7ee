"""One run's settings and folders, and what its steps share."""

import os
import sys
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from stillroom.core.compute.runtime import Runtime
from stillroom.core.config.params_file import load_settings, params_file
from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.config.settings import Settings
from stillroom.core.config.text import read_mapping
from stillroom.core.contracts.options import validate
from stillroom.core.contracts.recipe import Recipe
from stillroom.core.data.sources import Sources
from stillroom.core.data.store import open_data
from stillroom.core.errors import StillroomError
from stillroom.core.models.assemble import architecture
from stillroom.core.models.build import find_factory
from stillroom.core.models.saved import load_network
from stillroom.core.registry import Registry
from stillroom.core.training.job_builder import JobBuilder
from stillroom.flows.caching.fingerprints import content_digest
from stillroom.flows.orchestration.dvc_experiments import is_in_copy, outside_paths
from stillroom.flows.orchestration.environment_variables import state_folder

_MADE_BY = {
    "data": "data",
    "teacher": "teacher",
    "search": "search",
    "baseline": "baseline",
    "student": "distill",
}


def _make_importable(folder: Path) -> None:
    """For `package.module:factory` models beside the params file or in the working folder."""
    sys.path += [path for path in dict.fromkeys([str(folder), os.getcwd()]) if path not in sys.path]


class Project:
    """It pickles as its settings and paths alone, and so can be sent to a worker."""

    def __init__(self, settings: Settings, folder: Path, out: Path, state: Path) -> None:
        self.settings, self.folder, self.out, self.state = settings, folder, out, state
        self.store: Path | None = None
        self.on_epoch: Callable[[dict[str, Any]], None] | None = None
        self.steps_used: list[str] = []
        _make_importable(folder)

    def __reduce__(self) -> tuple[Any, ...]:
        return Project, (self.settings, self.folder, self.out, self.state)

    @classmethod
    def open(cls, params: Path | None, overrides: Sequence[str] = (), out: Path = Path("artifacts")) -> "Project":
        """Read the settings, and check every name in them."""
        params = params_file(params)
        folder = params.resolve().parent if params else Path.cwd()
        _make_importable(folder)
        if params and is_in_copy():
            overrides = [*outside_paths(read_mapping(params), folder), *overrides]
        settings, registry = load_settings(params, overrides)
        project = cls(settings, folder, out.resolve(), state_folder())
        project.registry = registry
        project._check_names()
        return project

    def _check_names(self) -> None:
        settings, registry = self.settings, self.registry
        strategy = registry.get("search", settings.search.strategy, "search.strategy")
        validate(strategy.Options, settings.search.options, "search.options")
        models = [("student", each) for each in settings.students] + [("teacher", each) for each in settings.teachers]
        for where, model in models:
            if model.weights and not model.weights.exists():
                raise StillroomError(f"{where}.weights: there is no file {model.weights}.")
            find_factory(architecture(model)[0].model, registry, where)
        if (recipe := self.named_recipe) and recipe.needs_teacher(registry) and not settings.teachers:
            raise StillroomError(
                f'recipe: "{recipe.name}" needs a teacher, and there is none. Give one, or set `recipe` to '
                "null or to one that needs none, such as label-smoothing."
            )
        Runtime.choose(settings.runtime)
        existing = next(path for path in (self.out, *self.out.parents) if path.exists())
        if not existing.is_dir() or not os.access(existing, os.W_OK):
            raise StillroomError(f"--out: {existing} is not a folder that can be written to.")

    @cached_property
    def registry(self) -> Registry:
        return Registry(self.settings.plugins)

    @cached_property
    def named_recipe(self) -> Recipe | None:
        """The one in the settings. The default depends on the data and the networks."""
        return load_recipe(self.settings.recipe, self.registry) if self.settings.recipe else None

    @cached_property
    def sources(self) -> Sources:
        return Sources.open(self.settings.data, self.registry)

    def artifact(self, name: str) -> Path:
        """An earlier stage's output."""
        path = self.out / name
        if not path.exists():
            raise StillroomError(f"{path} is missing. Make it first: stillroom stage {_MADE_BY[name.split('/')[0]]}")
        return path

    def digest_of(self, path: Path | None) -> str | None:
        return content_digest(path, self.state) if path else None

    @cached_property
    def builder(self) -> JobBuilder:
        """Without teachers."""
        data = open_data(self.store or self.artifact("data/train").parent)
        return JobBuilder(self.settings, self.registry, data, cache=self.state / "teacher-outputs")

    @cached_property
    def taught_builder(self) -> JobBuilder:
        folders = [self.artifact(f"teacher/models/{index}") for index in range(len(self.settings.teachers))]
        return self.builder.with_teachers([load_network(folder, self.registry, "teacher") for folder in folders])
