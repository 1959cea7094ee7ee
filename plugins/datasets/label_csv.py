"""A table of image paths and labels, as spreadsheets save it. Every cell is text: `NA` and `007` are classes."""

import csv
import io
import itertools
import os
import sys
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from stillroom.core.config.text import read_text
from stillroom.core.contracts.data_settings import DataSettings
from stillroom.core.contracts.dataset import Collection, Part
from stillroom.core.data.decode import has_image_suffix
from stillroom.core.data.sources import numeric_order, split_named
from stillroom.core.errors import StillroomError, some
from stillroom.plugins.datasets.columns import IMAGE_NAMES, LABEL_NAMES, SPLIT_NAMES, find_column, plain

MAX_CSV_BYTES = 512 << 20
_ROWS_BEFORE_DATA = 30


def read(path: Path, settings: DataSettings) -> Collection:
    text = read_text(path, MAX_CSV_BYTES)
    delimiter, header, first_line, image = _layout(text, path, settings)
    label = find_column(header, LABEL_NAMES, settings.label_column, "label_column")
    split = find_column(header, SPLIT_NAMES, None, "")
    others = [column for column, name in enumerate(header) if name and column not in (image, split)]
    if label is None and len(others) > 1:
        raise StillroomError(f"{path}: cannot tell which of {some(header)} is the label. Set data.label_column.")
    label = others[0] if label is None and others else label
    found: dict[str, tuple[list[str | None], list[str]]] = {}
    for line, cells in _rows(text, delimiter, path):
        if line < first_line or cells == header or (cells[0].startswith("#") and not _names_image(cells, image)):
            continue
        if any(cells[len(header) :]):
            raise StillroomError(f'{path}, line {line}: more cells than columns. Quote text that has "{delimiter}".')
        cells += [""] * len(header)
        name = "train" if split is None else split_named(cells[split] or "train")
        if name is None:
            raise StillroomError(f'{path}, line {line}: the split "{cells[split or 0]}" is not train, val or test.')
        file = _locate(cells[image], path.parent)
        if not os.path.isfile(file) and not settings.skip_bad:
            raise StillroomError(
                f'{path}, line {line}: there is no image "{cells[image]}". Paths start at the CSV\'s folder. '
                "Mend the row, or set data.skip_bad to true."
            )
        labels, files = found.setdefault(name, ([], []))
        labels.append(None if label is None else sys.intern(cells[label]) or None)
        files.append(file)
    return Collection(
        splits={name: Part(labels, files.__iter__) for name, (labels, files) in found.items()},
        classes=numeric_order(name for labels, _ in found.values() for name in labels),
        files=[path, *(file for _, files in found.values() for file in files)],
    )


def _rows(text: str, delimiter: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not empty, each with its line number."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            if any(cells := [cell.strip().strip("\ufeff\u200b\x1a") for cell in row]):
                yield reader.line_num, cells
    except csv.Error as error:
        raise StillroomError(f"{path}, line {reader.line_num}: {error}. Is a quote left open?") from None


def _names_image(cells: list[str], column: int) -> bool:
    return column < len(cells) and has_image_suffix(cells[column])


def _layout(text: str, path: Path, settings: DataSettings) -> tuple[str, list[str], int, int]:
    """The delimiter, the header, and the line and column of the first image.

    The first row that names an image anchors the table, so titles and notes above it do no harm.
    """
    known = {*IMAGE_NAMES, *LABEL_NAMES, *map(plain, filter(None, [settings.image_column, settings.label_column]))}
    best = None
    for delimiter in ",;\t|":
        rows = list(itertools.islice(_rows(text[:100_000], delimiter, path), _ROWS_BEFORE_DATA))
        for position, (line, cells) in enumerate(rows):
            if any(map(has_image_suffix, cells)):
                column = next(index for index, cell in enumerate(cells) if has_image_suffix(cell))
                named = len(known & {plain(cell) for _, row in rows[:position] for cell in row})
                merit = os.path.isfile(_locate(cells[column], path.parent)), named, len(cells)
                if best is None or merit > best[0]:
                    best = merit, delimiter, [row for _, row in rows[:position]], line, cells, column
                break
    if best is None:
        raise StillroomError(f"{path}: its first rows name no image file, such as photos/cat.jpg.")
    _, delimiter, above, line, cells, column = best
    headers = [row for row in above if len(row) > column and known & set(map(plain, row))]
    headers = headers or [row for row in above if sum(map(bool, row)) >= max(2, sum(map(bool, cells)))]
    header = headers[-1] if headers else [f"column {n + 1}" if cell else "" for n, cell in enumerate(cells)]
    chosen = find_column(header, (), settings.image_column, "image_column")
    return delimiter, header, line, column if chosen is None else chosen


def _locate(cell: str, folder: Path) -> str:
    written = os.path.join(folder, cell.replace("\\", "/"))
    spellings = (written, unicodedata.normalize("NFC", written), unicodedata.normalize("NFD", written))
    return os.path.normpath(next(filter(os.path.isfile, spellings), written))
