"""One command at a time may use a project's state."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from stillroom.core.errors import StillroomError
from stillroom.core.files import write_text
from stillroom.flows.orchestration.dvc_experiments import is_in_copy

log = logging.getLogger(__name__)


@contextmanager
def locked(state: Path) -> Iterator[None]:
    """A second command is refused, but the stages of DVC's queued experiments wait their turn."""
    if not (state / ".gitignore").exists():
        write_text(state / ".gitignore", "*\n")
    lock = FileLock(state / "lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        if not is_in_copy():
            raise StillroomError(f"Another Stillroom run is using {state}. Wait for it to end, or stop it.") from None
        log.info("Waiting for another Stillroom run in %s.", state)
        lock.acquire()
    try:
        yield
    finally:
        lock.release()
