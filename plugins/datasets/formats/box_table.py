"""Boxes in a table: a row for each as in Open Images, or Hugging Face's `objects` with a row for each image."""

import ast
import csv
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from stillroom.core.contracts.dataset import Collection
from stillroom.core.data.columns import LABEL_NAMES, SPLIT_NAMES, TAG_NAMES, find_column, plain
from stillroom.core.data.tables import Table
from stillroom.core.errors import StillroomError, some
from stillroom.plugins.datasets.claims import BOXES, Certainty, Claim
from stillroom.plugins.datasets.dense import shapes
from stillroom.plugins.datasets.dense.annotated import Annotated, split_files
from stillroom.plugins.datasets.dense.documents import structure
from stillroom.plugins.datasets.dense.shapes import BadFileError, Corners, Shape, Sheet
from stillroom.plugins.datasets.finder import Finder
from stillroom.plugins.datasets.listing import Listing
from stillroom.plugins.datasets.split_names import split_named

_CORNERS, _SIZED, _CENTRED = "left, top, right and bottom", "left, top, width and height", "centre, width and height"
_READINGS: dict[str, Callable[[Iterable[float]], Corners]] = {
    _CORNERS: tuple,
    _SIZED: shapes.from_size,
    _CENTRED: shapes.from_centre,
}
_WIDTH, _HEIGHT = "w|width", "h|height"
_COLUMNS = (
    (
        ("xmin|minx|x1|left|xtl", "ymin|miny|y1|top|ytl", "xmax|maxx|x2|right|xbr", "ymax|maxy|y2|bottom|ybr"),
        [_CORNERS],
    ),
    (("xcent(er|re)|cent(er|re)x|cx|xc", "ycent(er|re)|cent(er|re)y|cy|yc", _WIDTH, _HEIGHT), [_CENTRED]),
    (("xmin|minx|x1|left", "ymin|miny|y1|top", _WIDTH, _HEIGHT), [_SIZED]),
    (("x", "y", _WIDTH, _HEIGHT), [_SIZED, _CENTRED]),
    (("bbox(es)?|box(es)?|boundingbox|objects",), [_SIZED, _CORNERS, _CENTRED]),
)
"""The titles of a box's columns, and what they may mean, the likeliest first."""
_UNTITLED = re.compile(r"(?im)\A\W*.+\.(jpe?g|png|bmp|tiff?|webp)(,\d+(\.\d+)?){4},[^,\d\s][^,]*$")
"""`path,left,top,right,bottom,class`, as RetinaNet's tools write it."""
_THOUSANDS = re.compile(r"[1-9]\d?,\d{3}")
_LABEL_WORD = re.compile("class|label|categ|type|species|name")
_CROWD, _TITLE_ROWS, _MOST_MISFITS = ("iscrowd", "isgroupof"), 10, 0.1


def has_boxes(listing: Listing, file: str) -> bool:
    start = listing.peek(file)[:20_000].decode("latin-1")
    if file.lower().endswith(".jsonl"):
        rows = [re.findall(r'"([^"]+)"\s*:', start)]
    else:
        rows = [re.split("[,;\t|]", line) for line in start.lstrip("\xef\xbb\xbf\xff\xfe").splitlines()]
    return any(map(_box_columns, [row for row in rows if any(row)][:_TITLE_ROWS])) or bool(_UNTITLED.search(start))


def recognize(listing: Listing) -> Claim | None:
    suffixes = (".csv", ".tsv", ".jsonl", ".txt") if listing.given else (".csv", ".tsv", ".jsonl")
    files = [x for x in listing.index_files(*suffixes) if "submission" not in x.lower() and has_boxes(listing, x)]
    certainty = Certainty.INDEX if "train" in split_files(files).values() else Certainty.TABLE
    return Claim(certainty, [BOXES], files, partial(_read, listing, files)) if files else None


def _box_columns(titles: Sequence[str]) -> tuple[list[str], list[str]] | None:
    """The titles of the columns, and their possible readings."""
    # `bbox_width` comes before `width`, which is then the image's, and `w` likewise.
    ranked = sorted(titles, key=lambda title: ("box" not in plain(title), len(plain(title))))
    for patterns, readings in _COLUMNS:
        found = [next((x for x in ranked if re.fullmatch(f"(b?box)?({each})", plain(x))), "") for each in patterns]
        if all(found):
            return found, readings
    return None


def _read(listing: Listing, files: list[str]) -> Collection:
    found, names = Annotated(listing, title="box table"), _open_images_names(listing)
    for file, split in split_files(files).items():
        listing.used.append(file)
        table = Finder(listing.tree, "").table(file, listing.settings)
        if table is None:
            raise StillroomError(f"{listing.tree.shown(file)}: its first rows name none of the images around it.")
        _add(found, table, split, names)
    return found.finish(BOXES)


def _open_images_names(listing: Listing) -> dict[str, str]:
    """Its tables call a class by a code, such as `/m/01g317`."""
    files = [x for x in listing.named(r"(.*class-descriptions.*|classes)\.csv") if listing.mentions(x, "/m/")]
    return {row[0]: row[1] for file in files for row in csv.reader(listing.text(file).splitlines()) if len(row) > 1}


def _add(found: Annotated, table: Table, own_split: str | None, names: dict[str, str]) -> None:
    titles, where = list(table.columns), found.listing.tree.shown(table.name)
    is_untitled = titles == [f"column {number}" for number in range(2, 7)]
    if not (columns := (titles[:4], [_CORNERS]) if is_untitled else _box_columns(titles)):
        raise StillroomError(f"{where}: none of the columns {some(titles, 10)} holds boxes.")
    box, readings = columns
    others = [title for title in titles if title not in box]
    label = titles[4] if is_untitled else _label_column(others, found)
    by_role = {plain(title).removeprefix("image").removeprefix("img"): title for title in others}
    split_column = next((by_role[name] for name in SPLIT_NAMES if name in by_role), "")
    sheets: dict[tuple[str, str | None], Sheet] = defaultdict(Sheet)
    for place, (line, written) in enumerate(zip(table.lines, table.images, strict=True)):
        row = {title: cells[place] for title, cells in table.columns.items()}
        try:
            with structure("box table"):
                if (stated := row.get(split_column)) and not split_named(str(stated)):
                    raise BadFileError(f'the split "{stated}" is not train, val or test')
                sheet = sheets[written, split_named(str(stated)) or own_split]
                sheet.size = shapes.stated_size(row.get(by_role.get("height", "")), row.get(by_role.get("width", "")))
                sheet.shapes += [replace(x, name=names.get(str(x.name), x.name)) for x in _shapes(row, box, label)]
        except BadFileError as error:
            raise StillroomError(f"{where}, line {line}: {error}.") from None
    if not label and any(shape.name == "object" for sheet in sheets.values() for shape in sheet.shapes):
        found.warnings.append(
            f'{table.name} has no column of classes, so all its boxes are of the class "object". If one is among '
            f"{some(others, 10) or 'its columns'}, set data.label_column."
        )
    reading = _best_reading(found, table.name, sheets, readings)
    found.notes += [*table.notes, f"{table.name}: a box is its {reading}, in {some(box)}."]
    for (written, split), sheet in sheets.items():
        sheet.shapes = [replace(shape, corners=_READINGS[reading](shape.corners)) for shape in sheet.shapes]
        found.add(table.name, written, sheet, split)


def _label_column(titles: list[str], found: Annotated) -> str | None:
    usual = ("classname", "labelname", "categoryname", *LABEL_NAMES, *TAG_NAMES)
    place = find_column(titles, usual, found.listing.settings.label_column, "label_column")
    return titles[place] if place is not None else next((x for x in titles if _LABEL_WORD.search(plain(x))), None)


def _shapes(row: dict[str, Any], box: list[str], label: str | None) -> list[Shape]:
    """With the four numbers as they are written."""
    cells = [row[title] for title in box]
    if all(cell in (None, "") for cell in cells):
        return []
    value = cells if len(cells) == 4 else _literal(cells[0])
    if isinstance(value, dict):  # A list for each of the objects' properties.
        lists = {key: each for key, each in value.items() if isinstance(each, list)}
        value = [dict(zip(lists, each, strict=True)) for each in zip(*lists.values(), strict=True)]
    elif not value or not isinstance(value[0], dict):
        is_many = not value or isinstance(value[0], list | tuple)
        name = row[label] if label else "object"
        labels = _literal(name) if is_many and label and value else [name] * (len(value) if is_many else 1)
        value = [row | {"bbox": x, "label": y} for x, y in zip(value if is_many else [value], labels, strict=True)]
    return [*map(_shape, value)]


def _shape(entry: dict[str, Any]) -> Shape:
    name = next((entry[key] for key in ("label", "category", "categories", "category_id", "labels") if key in entry), 0)
    if name in (None, ""):
        raise BadFileError("a box has no class")
    written = entry["bbox"] if "bbox" in entry else [entry[key] for key in ("x", "y", "width", "height")]
    for cell in filter(_THOUSANDS.fullmatch, map(str, written)):
        raise BadFileError(f'the comma in "{cell}" may part thousands or decimals. Write it without, or with a point')
    values = shapes.numbers(written, "a box")
    if len(values) != 4:
        raise BadFileError(f"a box has {len(values)} numbers, and not 4")
    is_crowd = any(shapes.is_true(cell) for title, cell in entry.items() if plain(title) in _CROWD)
    number = re.fullmatch(r"(0|[1-9][0-9]{0,3})(\.0)?", str(name))
    return Shape(int(number[1]) if number else shapes.class_named(name), values, is_crowd)


def _literal(cell: Any) -> Any:
    """pandas writes a list into a CSV as `[1, 2]`, and NumPy as `[1 2]`."""
    if not isinstance(cell, str):
        return cell
    try:
        return ast.literal_eval(re.sub(r"(?<=[\d.\]])\s+(?=[\d\[])", ",", cell))
    except (ValueError, SyntaxError, MemoryError, RecursionError):
        raise BadFileError(f'"{cell:.60}" is no list') from None


def _best_reading(found: Annotated, file: str, sheets: dict[tuple[str, str | None], Sheet], readings: list[str]) -> str:
    """The likeliest, unless that puts many boxes outside their images and another puts none there."""
    if len(readings) == 1:
        return readings[0]
    images = {key: found.index.listed(key[0], file, key[1]) for key in sheets}
    known = {key: image for key, image in images.items() if image}
    boxes = [
        (shape.corners, (1, 1) if max(shape.corners) <= 1 else sheets[key].size or geometry.size)
        for key, geometry in zip(known, found.listing.geometries(list(known.values())), strict=True)
        for shape in sheets[key].shapes
        if geometry
    ]

    def misfits(reading: str) -> int:
        placed = ((_READINGS[reading](values), 1.02 * width, 1.02 * height) for values, (height, width) in boxes)
        return sum(not (-0.02 * x <= c[0] <= c[2] <= x and -0.02 * y <= c[1] <= c[3] <= y) for c, x, y in placed)

    if misfits(readings[0]) <= _MOST_MISFITS * len(boxes):
        return readings[0]
    return next((reading for reading in readings if not misfits(reading)), readings[0])
