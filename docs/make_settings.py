"""Prints docs/settings.md from the schema: python docs/make_settings.py > docs/settings.md"""

import json
from collections.abc import Iterator
from typing import Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from stillroom.core.config import model_settings, settings, student_settings
from stillroom.core.contracts.augment_settings import AugmentSettings
from stillroom.core.registry import Registry

_INTRODUCTION = """# Settings

This page is generated from the schema: `python docs/make_settings.py > docs/settings.md`.

Settings come from `params.yaml`, or the file given with `-p`, and then from each `-s key.path=value`. The file is
YAML 1.2 of at most 1 MiB, so `1e-5` is a number and `no` is text. Relative paths in it start at the file.
"""
_SECTIONS = {
    "Top level": settings.Settings,
    "`data`": settings.DataSettings,
    "`data.augment`": AugmentSettings,
    "`student`": student_settings.StudentSettings,
    "`student.limit`": student_settings.Limit,
    "`teacher`": model_settings.TeacherSettings,
    "`student.taps` and `teacher.taps`": model_settings.TapSettings,
    "`train`": settings.TrainSettings,
    "`search`": settings.SearchSettings,
    "`runtime`": settings.RuntimeSettings,
    "`export`": settings.ExportSettings,
    "`tracking`": settings.TrackingSettings,
}
_PLUGINS = {"knowledge": "Options of sources", "aggregators": "Options of aggregators", "search": "`search.options`"}


def rows(schema: type[BaseModel], prefix: str = "") -> Iterator[str]:
    for name, field in schema.model_fields.items():
        default = field.get_default(call_default_factory=True)
        if isinstance(default, BaseModel) and not field.description:
            continue
        shown = to_jsonable_python(round(default, 4) if isinstance(default, float) else default)
        kinds = (field.annotation, *get_args(field.annotation))
        choices = next((get_args(kind) for kind in kinds if get_origin(kind) is Literal), ())
        meaning = f"One of {', '.join(f'`{choice}`' for choice in choices)}. " * (len(choices) > 1)
        value = "" if isinstance(default, BaseModel) else f"`{json.dumps(shown)}`".replace('"', "")
        yield f"| {prefix}`{name}` | {value} | {' '.join((meaning + (field.description or '')).split())} |"


def page() -> str:
    lines, registry = [_INTRODUCTION], Registry()
    for title, schema in _SECTIONS.items():
        lines += [f"## {title}\n", "| Key | Default | Meaning |", "|---|---|---|", *rows(schema), ""]
    for kind, title in _PLUGINS.items():
        lines += [f"## {title}\n", "| Plugin | Key | Default | Meaning |", "|---|---|---|---|"]
        for name, plugin in registry.table(kind).items():
            lines += rows(plugin.Options, f"`{name}` | ")
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    print(page(), end="")
