"""The folder of outputs that runs share: the space that it may take, and arrays whose damage is noticed.

It holds a frozen teacher's shards under `images`, and arrays for live teachers' views and for frozen stages' maps.
"""

import logging
import os
import shutil
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from stillroom.core.files import write_array

log = logging.getLogger(__name__)

SHARDS_FOLDER = "images"
_ARRAYS, _SHARDS = "*/[0-9]*.npy", f"{SHARDS_FOLDER}/*/[!.]*.safetensors"
_CHECKSUM_BYTES = 4


def _files(root: Path, *patterns: str) -> Iterator[tuple[Path, os.stat_result]]:
    for pattern in patterns:
        for path in root.glob(pattern):
            with suppress(FileNotFoundError):  # Another process has made room.
                yield path, path.stat()


def cache_bytes(root: Path, gigabytes: float) -> tuple[int, int]:
    """What the cache may hold, and what it does. It never takes more than three quarters of the space that it could."""
    held = sum(stat.st_size for _, stat in _files(root, _ARRAYS, _SHARDS))
    free = shutil.disk_usage(next(path for path in (root, *root.parents) if path.exists())).free
    return int(min(gigabytes * 1e9, 0.75 * (free + held))), held


def shard_bytes(root: Path) -> int:
    """Shards save the most time for their size, so arrays get only the space that they leave."""
    return sum(stat.st_size for _, stat in _files(root, _SHARDS))


def make_room(root: Path, gigabytes: float, needed: int = 0) -> None:
    """Deletes files until `needed` more bytes fit: maps, then other arrays, then shards, each the longest unused."""
    limit, held = cache_bytes(root, gigabytes)
    excess = held + needed - limit

    def worth(entry: tuple[Path, os.stat_result]) -> tuple[bool, bool, float]:
        path, stat = entry
        return path.suffix == ".safetensors", ".map" not in path.name, stat.st_mtime

    for path, stat in sorted(_files(root, _ARRAYS, _SHARDS), key=worth):
        if excess <= 0:
            break
        path.unlink(missing_ok=True)
        excess -= stat.st_size


def mark_used(path: Path) -> None:
    """`make_room` goes by this."""
    with suppress(OSError):
        os.utime(path)


def discard_damaged(path: Path) -> None:
    log.info("%s is damaged, so its outputs are computed again.", path)
    with suppress(OSError):
        path.unlink()


def _first_checksum(path: Path, shape: tuple[int, ...], dtype: str) -> int:
    """It covers the file's name and form, so that a whole file in the wrong place is noticed too."""
    return zlib.crc32(repr((path.parent.name, path.name, tuple(map(int, shape)), dtype)).encode())


@contextmanager
def write_checked(path: Path, shape: tuple[int, ...], dtype: str) -> Iterator[Callable[[memoryview], None]]:
    """Yields a function that appends bytes to a `.npy` file. The file ends with their checksum."""
    checksum = _first_checksum(path, shape, dtype)
    with write_array(path, shape, dtype) as file:

        def write(data: memoryview) -> None:
            nonlocal checksum
            checksum = zlib.crc32(data, checksum)
            file.write(data)

        yield write
        file.write(checksum.to_bytes(_CHECKSUM_BYTES))


def read_checked(path: Path) -> np.ndarray | None:
    """The array as a memory map, or None if its file is missing or damaged."""
    try:
        if _is_whole(path):
            mark_used(path)
            return np.load(path, mmap_mode="r")
    except FileNotFoundError:
        return None
    discard_damaged(path)
    return None


def _is_whole(path: Path) -> bool:
    with path.open("rb") as file:
        try:
            array = np.load(path, mmap_mode="r")
            found = zlib.crc32(array.data, _first_checksum(path, array.shape, array.dtype.str))
        except Exception:  # NumPy parses the header as Python, so a damaged one can raise nearly anything.
            return False
        file.seek(-_CHECKSUM_BYTES, os.SEEK_END)
        return file.read() == found.to_bytes(_CHECKSUM_BYTES)
