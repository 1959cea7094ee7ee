"""Keeps the stages of one run to the same fallbacks after a failed download, and has the next run try again.

`downloads.json` in the output folder lists the models that the run does without. The `data` stage empties it, and
the later stages, which depend on it, add to it. After a failure DVC therefore finds the output of `data` changed. It
runs `data` and `teacher` again, and the other stages too if the list then ends up different.
"""

from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from stillroom.core.errors import StillroomError
from stillroom.core.files import read_json, write_json
from stillroom.flows.project import Project

_FILE, _VERSION = "downloads.json", 1


@contextmanager
def noting_downloads(project: Project, stage: str) -> Iterator[None]:
    """It encloses a stage together with its plan. The teacher's stage is the one that tries every download again."""
    path = project.out / _FILE
    if stage == "data":
        yield
        _write(path, ())
        return
    if stage != "teacher" and (failed := _read(path)):
        project.untaught.downloads.failed |= failed - project.untaught.downloads.fetched
    yield
    _write(path, project.untaught.downloads.failed)


def _read(path: Path) -> set[str]:
    with suppress(OSError, StillroomError):
        return set(read_json(path)["failed"])
    return set()


def _write(path: Path, failed: Collection[str]) -> None:
    write_json(path, {"version": _VERSION, "failed": sorted(failed)})
