"""Saved training state. Each save keeps the one before, in case the newest is ever damaged."""

import io
import logging
import zipfile
from pathlib import Path
from typing import Any

import torch

from stillroom.core.errors import StillroomError
from stillroom.core.files import atomic, check_version

log = logging.getLogger(__name__)

CHECKPOINT_VERSION = 2
_NAMES = ("checkpoint.pt", "checkpoint.previous.pt")


class DamagedStateError(StillroomError):
    pass


def write_state(path: Path, state: dict[str, Any]) -> None:
    # Through memory, so that a full disk shows as the system's own error instead of torch's.
    content = io.BytesIO()
    torch.save({"version": CHECKPOINT_VERSION} | state, content)
    with atomic(path) as scratch:
        scratch.write_bytes(content.getbuffer())


def read_state(path: Path) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip():  # torch.load does not look at the checksums.
                raise ValueError("a checksum is wrong")
        state = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        raise DamagedStateError(f"{path} is damaged: {error}.") from None
    check_version(state.get("version"), CHECKPOINT_VERSION, path)
    return state


def save_checkpoint(folder: Path, state: dict[str, Any]) -> None:
    newest, previous = (folder / name for name in _NAMES)
    if newest.exists():
        newest.replace(previous)
    write_state(newest, state)


def load_checkpoint(folder: Path) -> dict[str, Any] | None:
    for path in (folder / name for name in _NAMES):
        if path.exists():
            try:
                return read_state(path)
            except DamagedStateError as error:
                log.warning("%s Going back to the state before it.", error)
                path.unlink()
    return None
