"""`data.labels`: a table of images and labels that wins over the source's."""

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import chain, compress, takewhile
from pathlib import Path
from typing import Any

from stillroom.core.config.text import read_bytes
from stillroom.core.contracts.data_settings import DataSettings
from stillroom.core.contracts.dataset import Collection, Part
from stillroom.core.contracts.task import Task
from stillroom.core.data.columns import LABEL_NAMES, find_column
from stillroom.core.data.labels import spelling
from stillroom.core.data.tables import MAX_TABLE_BYTES, parse_table
from stillroom.core.errors import StillroomError, some

_INERT = re.compile(r"^'(?=[=+\-@])")
"""The apostrophe that keeps a spreadsheet from running a cell."""
_UNLABELLED = "unlabelled"

Place = tuple[str, int]


def image_names(part: Part, split: str) -> Iterator[str]:
    """As errors and tables call its images."""
    if part.names:
        return iter(part.names)
    return (str(x) if isinstance(x, str | Path) else f"{split} image {n}" for n, x in enumerate(part.images(), 1))


def likeness_key(name: str) -> str:
    """The same for names that differ only in letter case, spacing, width or a final stop."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")


def corrected(
    main: Collection, unlabeled: Collection | None, settings: DataSettings, task: Task | None
) -> tuple[Collection, dict[str, str]]:
    """With the table's rows, as they would be written in any folder.

    An image of `unlabeled` that gets a label joins the training split. `task` is the one that the settings name.
    """
    assert settings.labels
    known = [label for part in main.splits.values() for label in part.labels if label is not None]
    if not all(isinstance(label, str | tuple) for label in known):
        raise StillroomError("data.labels gives classes of whole images, and data.source has labels of another kind.")
    shown = _classes_in(known)
    classes = list(settings.classes or main.classes or sorted(shown))
    parts = main.splits | ({_UNLABELLED: unlabeled.splits["train"]} if unlabeled else {})
    cells, missing, notes = _read(settings.labels, _Images(parts, settings.labels.parent), settings)
    has_lists = bool(task and not task.has_one_class) or any(isinstance(label, tuple) for label in known)
    given = _labels(cells, classes, has_lists, may_split=not (task and task.has_one_class))
    labels = {
        split: [given.get((split, n), x) for n, x in enumerate(part.labels)] for split, part in main.splits.items()
    }
    splits = {split: replace(part, labels=labels[split]) for split, part in main.splits.items()}
    if new := {index: label for (split, index), label in given.items() if split == _UNLABELLED}:
        splits["train"] = _joined(splits["train"], parts[_UNLABELLED], new)
    now = _classes_in(label for part in splits.values() for label in part.labels if label is not None)
    added, warnings = sorted(now.difference(map(spelling, classes))), list(main.warnings)
    if added and settings.classes:
        raise StillroomError(f"{settings.labels} has the class {some(added)}, which is not in data.classes.")
    if added and classes:
        warnings.append(f"{settings.labels.name} adds the class {some(added)}. Is it mistyped?")
    changed = sum(split == _UNLABELLED or parts[split].labels[n] != label for (split, n), label in given.items())
    notes.append(f"{settings.labels.name} labels {len(given):,} image(s), {changed:,} of them anew.")
    left_out = f"Left out {len(missing):,} row(s) of {settings.labels.name} with no image: {some(missing, 3)}."
    names = {split: list(image_names(part, split)) for split, part in parts.items()}
    rows = missing | {names[split][index]: label for (split, index), label in given.items()}
    collection = replace(
        main,
        splits=splits,
        classes=[name for name in [*classes, *added] if spelling(name) not in shown - now],
        files=[*main.files, settings.labels],
        notes=[*main.notes, *notes],
        left_out=[*main.left_out, *[left_out] * bool(missing)],
        warnings=warnings,
    )
    return collection, {
        name: "|".join(map(str, x)) if isinstance(x, tuple | list) else str(x) for name, x in rows.items()
    }


def _classes_in(labels: Any) -> set[str]:
    return {spelling(name) for label in labels for name in ([label] if isinstance(label, str) else label)}


def _parts_of(path: str) -> list[str]:
    return [part for part in spelling(path).replace("\\", "/").split("/") if part not in ("", ".")]


class _Images:
    """The source's images, by the ends of their paths."""

    def __init__(self, parts: Mapping[str, Part], folder: Path) -> None:
        self._folder, self._by_name = folder, defaultdict(list)
        for split, part in parts.items():
            for index, name in enumerate(image_names(part, split)):
                path = _parts_of(name)
                for key in {path[-1], os.path.splitext(path[-1])[0]}:
                    self._by_name[key].append((path, (split, index)))
        folders = {tuple(path[:-1]) for found in self._by_name.values() for path, _ in found}
        self._depth = sum(1 for _ in takewhile(lambda names: len(set(names)) == 1, zip(*folders, strict=False)))
        """How many folders all paths begin with."""

    def at(self, cell: str) -> list[tuple[list[str], Place]]:
        """Those at this very path, which starts at the table."""
        path = _parts_of(os.path.normpath(os.path.join(self._folder, cell.replace("\\", "/"))))
        return [each for each in self._by_name.get(path[-1] if path else "", ()) if each[0] == path]

    def matches(self, cell: str) -> list[tuple[list[str], Place]]:
        """Or else those whose paths end as it does. It may begin on another machine."""
        if exact := self.at(cell := _INERT.sub("", cell)):
            return exact
        *folders, name = _parts_of(cell) or [""]

        def fits(path: list[str]) -> bool:
            own = path[self._depth : -1]
            return path[:-1][len(path) - 1 - len(folders) :] == folders or folders[len(folders) - len(own) :] == own

        return [each for each in self._by_name.get(name, ()) if fits(each[0])]


def _read(path: Path, images: _Images, settings: DataSettings) -> tuple[dict[Place, Any], dict[str, Any], list[str]]:
    """Each image's cell, the cells of missing images, and notes. Of two rows for one image, the later counts."""
    if not path.is_file():
        raise StillroomError(f"data.labels: there is no file {path}.")
    own = DataSettings(encoding=settings.encoding)
    table = parse_table(read_bytes(path, MAX_TABLE_BYTES), path.name, str(path), images, own)
    if table is None:
        raise StillroomError(f"data.labels: the first rows of {path} name no image of data.source.")
    titles = list(table.columns)
    place = 0 if len(titles) == 1 else find_column(titles, LABEL_NAMES, None, "labels")
    if place is None:
        raise StillroomError(
            f'data.labels: {path} needs a column called "label", and has {some(titles) or "no other"}.'
        )
    cells, missing = dict[Place, Any](), dict[str, Any]()
    for line, name, cell in zip(table.lines, table.images, table.columns[titles[place]], strict=True):
        found = images.matches(name)
        if len(paths := {"/".join(parts) for parts, _ in found}) > 1:
            raise StillroomError(
                f'{path}, line {line}: "{name}" could be any of {some(sorted(paths))}. Write its path.'
            )
        if not found and not settings.skip_bad:
            raise StillroomError(
                f'{path}, line {line}: data.source has no image "{name}". Mend the row, or set data.skip_bad to true.'
            )
        missing |= {} if found else {name: cell or ""}
        cells |= {place: cell for _, place in found if place[0] != _UNLABELLED or len(found) == 1}
    return cells, missing, table.notes


def _labels(cells: Mapping[Place, Any], classes: list[str], has_lists: bool, may_split: bool) -> dict[Place, Any]:
    """An empty cell changes nothing, unless images can show several classes or none."""
    usual = {likeness_key(name): name for name in classes} | {spelling(name): name for name in classes}

    def named(text: Any) -> str:
        text = spelling(_INERT.sub("", str(text))).strip()
        return usual.get(text) or usual.get(likeness_key(text), text)

    found: dict[Place, Any] = {}
    for place, cell in cells.items():
        if cell is None or (cell == "" and not has_lists):
            continue
        is_whole = not isinstance(cell, list) and (named(cell) in usual or not may_split)
        parts = [cell] if is_whole else cell if isinstance(cell, list) else str(cell).split("|")
        names = tuple(dict.fromkeys(filter(None, map(named, parts))))
        found[place] = names[0] if len(names) == 1 and not has_lists else names
    return found


def _joined(train: Part, more: Part, labels: Mapping[int, Any]) -> Part:
    chosen = [index in labels for index in range(len(more.labels))]
    return Part(
        [*train.labels, *(labels[index] for index in sorted(labels))],
        lambda: chain(train.images(), compress(more.images(), chosen)),
        train.origin,
        [*image_names(train, "train"), *compress(image_names(more, _UNLABELLED), chosen)],
    )
