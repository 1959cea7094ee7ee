"""The changes to the settings that a download or a timing decided. `core/plan` makes the plan from them."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from stillroom.core.config.settings import Settings
from stillroom.core.contracts.options import merge, validate
from stillroom.core.files import check_version, read_json, write_json
from stillroom.core.plan.clock import Budget

_VERSION = 1


@dataclass(frozen=True)
class Choices:
    changes: Mapping[str, Mapping[str, Any] | None] = field(default_factory=dict)
    """By section of the params file. A change to `teacher` is to its only entry, which None drops."""
    budget: Budget = field(default_factory=Budget)
    """It has no stages without `runtime.minutes`."""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    failed_downloads: tuple[str, ...] = ()
    """The models that could not be downloaded. The choices hold only as long as that is so."""

    def applied(self, settings: Settings) -> Settings:
        sections: dict[str, Any] = dict.fromkeys(self.changes)
        for name, changes in self.changes.items():
            if changes is not None:
                stated = settings.teachers[0] if name == "teacher" else getattr(settings, name)
                sections[name] = validate(type(stated), stated.model_dump(exclude_unset=True) | dict(changes), name)
        return settings.model_copy(update=sections)

    def changed(self, **sections: Mapping[str, Any]) -> "Choices":
        return replace(self, changes=merge(self.changes, {name: each for name, each in sections.items() if each}))

    def without_teacher(self) -> "Choices":
        return replace(self, changes={**self.changes, "teacher": None})

    def lines(self) -> Iterator[str]:
        yield from self.notes
        if self.budget.stages:
            yield f"time: {time_line(self.budget.stages)}"

    def save(self, path: Path) -> None:
        write_json(path, {"version": _VERSION} | asdict(self) | {"budget": self.budget.model_dump()})

    @classmethod
    def read(cls, path: Path) -> "Choices":
        found = read_json(path)
        check_version(found.get("version"), _VERSION, path)
        texts = (tuple(found.get(key, ())) for key in ("notes", "warnings", "failed_downloads"))
        return cls(found["changes"], Budget(**found["budget"]), *texts)


def time_line(seconds: Mapping[str, float]) -> str:
    parts = ", ".join(f"{name} {duration(value)}" for name, value in seconds.items() if value)
    return f"about {duration(sum(seconds.values()))} ({parts})"


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
