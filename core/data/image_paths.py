"""Finds images by the paths that a table of labels has for them."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

from stillroom.core.contracts.dataset import Part
from stillroom.core.data.labels import spelling


def names_of(part: Part, split: str) -> Iterator[str]:
    """What errors and tables call the images of a part."""
    if part.names:
        return iter(part.names)
    return (str(x) if isinstance(x, str | Path) else f"{split} image {n}" for n, x in enumerate(part.images(), 1))


class ImagePaths:
    """Its answers are the places of images among the names that it was given."""

    def __init__(self, names: Iterable[str], short_names: Iterable[str]) -> None:
        """A short name begins with the source's own folder, and so is the same on every machine."""
        self._by_file: dict[str, list[tuple[int, list[str], list[str]]]] = defaultdict(list)
        for place, (name, short_name) in enumerate(zip(names, short_names, strict=True)):
            *folders, file = _parts(name)
            own_folders = _parts(short_name)[:-1] or folders[-1:]
            for key in {file, os.path.splitext(file)[0]}:
                self._by_file[key].append((place, folders, own_folders))

    def at(self, path: str) -> list[int]:
        """The images at this very path. It may leave out the file's extension."""
        *folders, file = _parts(path)
        return [place for place, known, _ in self._by_file.get(file, ()) if known == folders]

    def matches(self, cell: str) -> list[int]:
        """The images whose paths end in `cell`, or whose short names it ends in, as it may begin on another machine."""
        *folders, file = _parts(cell)
        return [
            place
            for place, known, own in self._by_file.get(file, ())
            if _ends_with(known, folders) or (own and _ends_with(folders, own))
        ]


def from_table(cell: str, folder: str) -> str:
    """The path that a cell names, if it starts at the table's folder."""
    return os.path.normpath(os.path.join(folder, cell.replace("\\", "/")))


def _parts(path: str) -> list[str]:
    return [part for part in spelling(path).replace("\\", "/").split("/") if part not in ("", ".")] or [""]


def _ends_with(parts: list[str], end: list[str]) -> bool:
    return len(end) <= len(parts) and parts[len(parts) - len(end) :] == end
