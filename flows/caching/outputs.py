"""Copies a step's files to an output folder, and loses no file that the user wrote or changed there."""

import logging
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

from stillroom.core.export.export_folder import replace_model, written_export
from stillroom.core.export.written_files import WrittenFiles, names_in
from stillroom.core.fingerprints import file_digests

log = logging.getLogger(__name__)

_LINKED_FROM_BYTES = 256 << 20
_READ_IF_PRESENT = {
    "teacher": ("models/*/model.json", "models/*/model.safetensors", "models/*/outputs.safetensors"),
    "baseline": ("model.json", "model.safetensors"),
    "search": ("start/state.pt", "start/epochs.json"),
    "student": ("baseline/model.json", "baseline/model.safetensors", "baseline/record.json", "baseline/curve.csv"),
}
"""What only some runs of the releases that kept no checksums wrote, and a later stage would take for this run's."""


def publish(source: Path, target: Path, state: Path) -> None:
    is_export = target.name == "export"
    written = written_export(target, state) if is_export else WrittenFiles(target, state)
    names = names_in(source)
    cached = _cached_outputs(target.name, names, state)
    if written.has_record:
        _recognize_cached(written, [*{*names, *written.checksums}], cached, state)
    else:
        optional = [path for pattern in _READ_IF_PRESENT.get(target.name, ()) for path in target.glob(pattern)]
        written.presume([*names, *(path.relative_to(target).as_posix() for path in optional)])
        _recognize_cached(written, names_in(target), cached, state)
    replace = partial(replace_model, written) if is_export else written.replace
    for note in replace(source, copy=_link_or_copy):
        log.warning("%s", note)


def _cached_outputs(output: str, names: list[str], state: Path) -> Iterator[Path]:
    """Yield the folders in the cache that may be other runs' of this output, since they share a file's name with it."""
    for step in state.glob("cache/*/files"):
        yield from (folder for folder in (step, step / output) if any((folder / name).exists() for name in names))


def _recognize_cached(written: WrittenFiles, names: list[str], cached: Iterable[Path], state: Path) -> None:
    """A file that the record does not vouch for is still ours and unchanged, if a cached step has its copy.

    An earlier release may have written it, or DVC may have restored it without the record.
    """
    present = written.present_checksums(names)
    doubtful = [name for name in names if present[name] not in (None, written.checksums.get(name))]
    folders = list(cached) if doubtful else []
    for name in doubtful:
        size = (written.folder / name).stat().st_size
        copies = [folder / name for folder in folders if (folder / name).is_file()]
        if present[name] in [*file_digests([path for path in copies if path.stat().st_size == size], state)]:
            written.checksums[name] = present[name]


def _link_or_copy(source: Path, target: Path) -> None:
    if os.path.getsize(source) >= _LINKED_FROM_BYTES:
        with suppress(OSError):
            return os.link(source, target)
    shutil.copyfile(source, target)
