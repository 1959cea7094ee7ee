"""The start of a whole-flow command. It is light on imports, so that the server starts while torch loads."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from filelock import FileLock, Timeout

from stillroom.core.errors import StillroomError
from stillroom.core.files import write_text
from stillroom.flows.orchestration.prefect_server import Server, local_server
from stillroom.flows.orchestration.variables import state_folder

if TYPE_CHECKING:
    from stillroom.flows.project import Project


@contextmanager
def locked(state: Path) -> Iterator[None]:
    if not (state / ".gitignore").exists():
        write_text(state / ".gitignore", "*\n")
    lock = FileLock(state / "lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise StillroomError(f"Another Stillroom run is using {state}. Wait for it to end, or stop it.") from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def launch(params: Path | None, overrides: Sequence[str], out: Path) -> Iterator[tuple[Project, Server | None]]:
    with locked(state_folder()), local_server(state_folder()) as server:
        from stillroom.flows.project import Project

        yield Project.open(params, overrides, out), server
