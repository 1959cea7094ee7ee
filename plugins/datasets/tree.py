"""Files below a root, be that a folder or a zip. Each is named by its path from the root, with forward slashes."""

import os
import posixpath
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from stillroom.core.config.text import read_bytes
from stillroom.core.contracts.dataset import Part
from stillroom.core.data.decode import image_files, is_clutter


class Tree(ABC):
    def __init__(self, root: Path) -> None:
        self.root = root.absolute()

    def shown(self, name: str) -> str:
        """The whole path, for messages."""
        return os.path.normpath(os.path.join(self.root, name))

    def name_of(self, path: str) -> str:
        """The name for a path that starts at the root, or is absolute. It may lead out of a folder."""
        if os.path.isabs(path):
            with suppress(ValueError):  # On Windows it may be on another drive.
                path = os.path.relpath(path, self.root).replace(os.sep, "/")
        return "" if (name := posixpath.normpath(path)) == "." else name

    @abstractmethod
    def entries(self, folder: str) -> tuple[list[str], list[str]]:
        """The bare names of a folder's folders and of its files, in order and without clutter."""

    @abstractmethod
    def images(self, folder: str) -> Iterator[str]:
        """All that lie below a folder: first its own, and then each subfolder's."""

    @abstractmethod
    def has(self, name: str) -> bool: ...

    @abstractmethod
    def content(self, name: str, max_bytes: int) -> bytes: ...

    @abstractmethod
    def part(self, labels: Sequence[Any], names: Sequence[str], origin: str) -> Part: ...

    @abstractmethod
    def files(self, shown: Sequence[str]) -> Sequence[str | Path]:
        """The files on disk that hold these."""

    def has_images(self, folder: str) -> bool:
        return any(self.images(folder))


class Folder(Tree):
    def entries(self, folder: str) -> tuple[list[str], list[str]]:
        _, folders, files = next(os.walk(self.shown(folder)), ("", [], []))
        return sorted(x for x in folders if not is_clutter(x)), sorted(x for x in files if not is_clutter(x))

    def images(self, folder: str) -> Iterator[str]:
        start = len(os.path.join(self.shown(folder), ""))
        return (posixpath.join(folder, x[start:].replace(os.sep, "/")) for x in image_files(Path(self.shown(folder))))

    def has(self, name: str) -> bool:
        return os.path.isfile(self.shown(name))

    def content(self, name: str, max_bytes: int) -> bytes:
        return read_bytes(Path(self.shown(name)), max_bytes)

    def part(self, labels: Sequence[Any], names: Sequence[str], origin: str) -> Part:
        paths = list(map(self.shown, names))
        return Part(labels, paths.__iter__, origin, paths)

    def files(self, shown: Sequence[str]) -> Sequence[str | Path]:
        return shown
