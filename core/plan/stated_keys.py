"""Tells which settings were written down, and which were left to their defaults."""

from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel

from stillroom.core.config.settings import Settings
from stillroom.core.contracts.augment_settings import AugmentSettings


def stated_keys(settings: Settings) -> dict[str, Any]:
    """The values that were written down, by keys such as `train.lr`. A `null` that is the default states nothing."""
    return dict(_stated(settings, ""))


def _stated(section: BaseModel, prefix: str) -> Iterator[tuple[str, Any]]:
    for name, field in type(section).model_fields.items():
        value = getattr(section, name)
        if name not in section.model_fields_set or (value is None and field.default is None):
            continue
        if isinstance(value, BaseModel) and not isinstance(value, AugmentSettings):
            yield from _stated(value, f"{prefix}{name}.")
        elif name == "teacher" and isinstance(value, list):
            for index, teacher in enumerate(value):
                yield from _stated(teacher, f"{name}.{index}.")
        else:
            yield prefix + name, value
