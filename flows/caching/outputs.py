"""Copies a step's files to an output folder, and never deletes a file of the user's there.

`outputs.json` in the project's state lists, for each output folder's name, the files that Stillroom has put in it.
"""

import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from stillroom.core.errors import StillroomError, some
from stillroom.core.files import PARTIAL, atomic, check_version, copy_folder, read_json, remove, write_json
from stillroom.core.fingerprints import LITTER, content_digest

_LEDGER_VERSION = 1
_LINKED_FROM_BYTES = 256 << 20


def publish(source: Path, target: Path, state: Path) -> None:
    name, new, ledger = target.name, _names(source), open_ledger(state)
    if not new <= (known := set(ledger["outputs"].get(name, []))):
        ledger["outputs"][name] = sorted(known | new)
        write_json(state / "outputs.json", ledger)
    target = target.resolve()  # It may be a link to another disk.
    for leftover in target.parent.glob(f"{PARTIAL}{target.name}*"):  # Of a copy that was killed.
        remove(leftover)
    if target.is_dir() and content_digest(target, state) == content_digest(source, state):
        return
    ours = known | new | {each.removeprefix(f"{name}/") for each in ledger["earlier"]}
    if foreign := sorted(_names(target) - ours):
        raise StillroomError(
            f"{target} would be replaced, but holds {some(foreign, 3)}, which Stillroom has no record of writing. "
            "Move that elsewhere and run again, or choose another --out."
        )
    with atomic(target) as scratch:
        copy_folder(source, scratch, _link_or_copy)
        for file in filter(Path.is_file, (target / each for each in LITTER)):
            shutil.copyfile(file, scratch / file.name)


def open_ledger(state: Path) -> dict[str, Any]:
    """Release 0.1 kept none, so the first one lists as `earlier` the files of the steps that it cached."""
    if not (path := state / "outputs.json").exists():
        earlier = {name for mark in state.glob("cache/*/digest.json") for name in _names(mark.with_name("files"))}
        write_json(path, {"version": _LEDGER_VERSION, "outputs": {}, "earlier": sorted(earlier)})
    ledger = read_json(path)
    check_version(ledger.get("version"), _LEDGER_VERSION, path)
    return ledger


def _names(folder: Path) -> set[str]:
    """Of the files and links in it."""
    if folder.is_file():
        return {f"a file named {folder.name}"}
    found = (path for path in folder.rglob("*") if path.is_symlink() or not path.is_dir())
    return {path.relative_to(folder).as_posix() for path in found if path.name not in LITTER}


def _link_or_copy(source: Path, target: Path) -> None:
    if os.path.getsize(source) >= _LINKED_FROM_BYTES:
        with suppress(OSError):
            return os.link(source, target)
    shutil.copyfile(source, target)
