"""Keeps the stages of one run to the same fallbacks after a failed download, and has the next run try again.

`downloads.json` in the output folder lists the models that the run does without. The `data` stage empties it, and
the plan fills it. After a failure DVC therefore finds the output of `data` changed. It runs `data` and `plan` again,
and the other stages too if the plan then ends up different.
"""

from collections.abc import Collection
from contextlib import suppress

from stillroom.core.errors import StillroomError
from stillroom.core.files import read_json, write_json
from stillroom.flows.project import Project

_FILE, _VERSION = "downloads.json", 1


def forget_failures(project: Project) -> None:
    _write(project, ())


def note_failures(project: Project) -> None:
    _write(project, project.stated_experiment.downloads.failed)


def keep_to_failures(project: Project) -> None:
    """Do without the models that an earlier stage of this run could not download."""
    with suppress(OSError, StillroomError):
        project.stated_experiment.downloads.failed.update(read_json(project.out / _FILE)["failed"])


def _write(project: Project, failed: Collection[str]) -> None:
    write_json(project.out / _FILE, {"version": _VERSION, "failed": sorted(failed)})
