"""Keeps `dvc.yaml` depending on the files that the settings name.

DVC cannot make a dependency conditional, and `data.source` may be a name or a path, so the paths are written
in. Each stage's `meta.from_params` lists the ones that came from the settings; all others are left alone.
"""

import io
import logging
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML

from stillroom.core.config.model_settings import ModelSettings
from stillroom.core.config.recipe_files import recipe_files
from stillroom.core.config.text import MAX_YAML_BYTES, read_mapping, read_text
from stillroom.core.files import write_text
from stillroom.core.networks.assemble import architecture
from stillroom.core.networks.build import find_factory
from stillroom.core.training.job_builder import member_settings
from stillroom.flows.caching.fingerprints import code_files
from stillroom.flows.project import Project

log = logging.getLogger(__name__)


def sync_dependencies(project: Project, path: Path) -> None:
    if not path.is_file():
        return
    read_mapping(path)  # For its error messages.
    yaml, root = YAML(), path.resolve().parent
    yaml.indent(mapping=2, sequence=4, offset=2)
    yaml.width = 110
    document = yaml.load(read_text(path, MAX_YAML_BYTES))
    changed = False
    for name, paths in _inputs(project, root).items():
        stage = (document.get("stages") or {}).get(name)
        if stage is None or "stillroom stage" not in str(stage.get("cmd")):
            continue
        before = list(stage.get("meta", {}).get("from_params", []))
        own = [dep for dep in stage.get("deps", []) if dep not in before]
        written = sorted({_written(each, root) for each in paths})
        wanted = [dep for dep in written if not any(Path(dep).is_relative_to(other) for other in own)]
        if wanted != before:
            stage["deps"], changed = own + wanted, True
            stage.setdefault("meta", {})["from_params"] = wanted
    if changed:
        text = io.StringIO()
        yaml.dump(document, text)
        write_text(path, text.getvalue())
        log.info("%s now depends on the files that the settings name.", path)


def _written(path: Path, root: Path) -> str:
    near = path.is_relative_to(root.parent) and root.parent != root.parent.parent
    return Path(os.path.relpath(path, root) if near else path).as_posix().replace("${", "\\${")


def _inputs(project: Project, root: Path) -> dict[str, list[Path]]:
    settings = project.settings
    students = [
        settings.student,
        *(member_settings(settings.student, m) for m in project.recipe.students.values()),
    ]
    student, teacher = _model_files(project, students), _model_files(project, settings.teachers)
    named = [settings.recipe, *(settings.search.options.get("recipes") or [])]
    recipes = [file for spec in named for file in recipe_files(spec, project.folder)]
    stages = {
        "data": _data_files(project, root),
        "teacher": teacher,
        "baseline": _model_files(project, [settings.student]),
        "search": student + teacher + recipes,
        "distill": student + teacher,
        "evaluate": student + teacher,
    }
    return {name: paths + settings.plugins for name, paths in stages.items()}


def _model_files(project: Project, models: Iterable[ModelSettings]) -> list[Path]:
    files = []
    for model in models:
        factory: Any = find_factory(architecture(model)[0].model, project.registry, "student")
        if factory not in project.registry.table("models").values():
            files += [file for file in code_files(factory) if _is_users(file, project.folder)]
        files += [model.weights] if model.weights else []
    return files


def _is_users(file: Path, folder: Path) -> bool:
    return file.is_relative_to(folder) and "site-packages" not in file.parts


def _data_files(project: Project, root: Path) -> list[Path]:
    data = project.settings.data
    roots = {path for path in (Path(data.source), data.unlabeled) if path and path.is_absolute()}
    if all(path.is_dir() for path in roots):
        return list(roots)
    # A table lists images elsewhere: depend on the widest folders that do not hold the project itself.
    inside = tuple(os.path.join(path, "") for path in roots)
    for file in project.sources.files:
        if not str(file).startswith(inside) and Path(file) not in roots and os.path.exists(file):
            widest = next(path for path in (*reversed(Path(file).parents), Path(file)) if _is_apart(path, root, roots))
            roots.add(widest)
            inside += (os.path.join(widest, ""),)
    return list(roots)


def _is_apart(path: Path, root: Path, sources: set[Path]) -> bool:
    return not any(
        other.is_relative_to(path) and other.parent != path for other in sources
    ) and not root.is_relative_to(path)
