"""Label Studio's JSON and JSON-MIN: rectangles, polygons, ellipses, brush strokes and choices."""

import posixpath
import re
from collections.abc import Iterator
from functools import partial
from typing import Any
from urllib.parse import parse_qs, unquote, urlsplit

import numpy as np

from stillroom.core.contracts.dataset import Collection
from stillroom.core.data.decode import has_image_suffix
from stillroom.plugins.datasets.claims import BOXES, CLASSES, MASKS, Certainty, Claim
from stillroom.plugins.datasets.dense import shapes
from stillroom.plugins.datasets.dense.annotated import Annotated, split_files
from stillroom.plugins.datasets.dense.documents import index_file, json_of
from stillroom.plugins.datasets.dense.shapes import BadFileError, Bitmap, Shape, Sheet, numbers
from stillroom.plugins.datasets.listing import Listing

_UPLOAD_PREFIX = re.compile("^[0-9a-f]{8}-")
_MARKS = (('"result"', '"from_name"'), ('"result"', '"data"', '"value"'), ('"annotation_id"', '"annotator"'))


def recognize(listing: Listing) -> Claim | None:
    files = [file for file in listing.index_files(".json") if any(listing.mentions(file, *each) for each in _MARKS)]
    kinds = [BOXES, MASKS] + [CLASSES] * any(listing.mentions(file, '"choice') for file in files)
    return Claim(Certainty.INDEX, kinds, files, partial(_read, listing, files)) if files else None


def _read(listing: Listing, files: list[str]) -> Collection:
    found, several = Annotated(listing, title="Label Studio"), 0
    for file, split in split_files(files).items():
        with index_file(listing, file, "Label Studio") as content:
            tasks = json_of(content)
            for task in tasks if isinstance(tasks, list) else [tasks]:
                answers = _answers(task)
                several += len(answers) > 1
                written = _image_path(task.get("data", task))
                if not found.index.listed(written, file, split):
                    written = _UPLOAD_PREFIX.sub("", posixpath.basename(written))
                found.add(file, written, _sheet(answers[-1]) if answers else None, split)
    if several:
        found.notes.append(f"{several:,} image(s) were annotated more than once. The ground truth or the last is read.")
    return found.finish()


def _image_path(data: Any) -> str:
    """From an address such as `/data/upload/3/a.jpg` or `/data/local-files/?d=photos/a.jpg`. Nothing is fetched."""
    for text in (value for value in data.values() if isinstance(value, str)):
        address = urlsplit(text)
        for path in (*parse_qs(address.query).get("d", ()), unquote(address.path), text):
            if has_image_suffix(path):
                return path
    raise BadFileError("a task names no image file")


def _answers(task: Any) -> list[list[Any]]:
    """The results of each annotation that was not skipped, with the one that counts last."""
    if "data" not in task:  # JSON-MIN has each result's value under the name of its control.
        regions = [x for value in task.values() if isinstance(value, list) for x in value if isinstance(x, dict)]
        choice = task.get("choice") or {"choices": []}
        values = [*regions, choice if isinstance(choice, dict) else {"choices": [choice]}]
        return [[value | {"value": value} for value in values]] if task.get("annotation_id") else []
    done = [each for each in task.get("annotations") or task.get("completions") or () if not each.get("was_cancelled")]
    return [each["result"] for each in sorted(done, key=lambda each: bool(each.get("ground_truth")))]


def _sheet(results: list[Any]) -> Sheet:
    sheet, regions = Sheet(in_pixels=False), dict[Any, dict[str, Any]]()
    # A region's geometry, labels and choices may each be a result, under one id.
    for place, result in enumerate(results):
        regions.setdefault(result.get("id", place), {}).update(result.get("value", {}))
        sheet.size = shapes.stated_size(result.get("original_height"), result.get("original_width")) or sheet.size
    for value in filter(None, regions.values()):
        names = [shapes.class_named(x) for key, each in value.items() if key.endswith("labels") for x in each]
        if found := [shape for name in names or ["object"] if (shape := _shape(value, name, sheet.size))]:
            sheet.shapes += found
        elif "choices" in value and "x" not in value:
            sheet.tags += map(shapes.class_named, value["choices"])
        else:
            sheet.passed_over.append("point" if "x" in value else next(iter(value)))
    return sheet


def _shape(value: Any, name: str, size: tuple[int, int] | None) -> Shape | None:
    """Coordinates are percentages. A rectangle turns about its top left corner, and an ellipse about its centre."""

    def shares(*keys: str) -> list[float]:
        return [x / 100 for x in numbers((value[key] for key in keys), f"a region of {name}")]

    def turned(points: np.ndarray) -> np.ndarray:
        sides = np.array(size or (1, 1))[::-1]
        return shapes.rotated(points * sides, angle, sides * shares("x", "y")) / sides

    (angle,) = numbers([value.get("rotation") or 0], f"a region of {name}")
    if "rle" in value:
        return _brush(value["rle"], name, size)
    if "points" in value:
        return shapes.outline(name, shapes.points_of((x for point in value["points"] for x in point), name) / 100)
    if "radiusX" in value:
        return shapes.outline(name, turned(shapes.ellipse(*shares("x", "y", "radiusX", "radiusY"))))
    if "height" in value and "keypointlabels" not in value:
        corners = shapes.from_size(shares("x", "y", "width", "height"))
        return shapes.turned_box(name, turned(shapes.rectangle(corners))) if angle else Shape(name, corners)
    return None


def _brush(packed: list[int], name: str, size: tuple[int, int] | None) -> Shape:
    if size is None:
        raise BadFileError(f"a brush stroke of {name} has no original_width")
    shapes.check_area(*size)
    values, lengths = zip(*_runs(packed, 4 * size[0] * size[1]), strict=True)
    pixels = np.repeat(np.array(values) > 127, lengths)[3 : 4 * size[0] * size[1] : 4].reshape(size)  # Of RGBA, alpha.
    left, top, right, bottom = shapes.bounds(pixels)
    corners = left / size[1], top / size[0], right / size[1], bottom / size[0]
    return Shape(name, corners, bitmap=Bitmap(shapes.packed(pixels[top : bottom or 1, left : right or 1]), corners))


def _runs(packed: list[int], expected: int) -> Iterator[tuple[int, int]]:
    """Values and how often each repeats.

    The bits begin with the number of values (32), a value's width less one (5), and four widths of a length, less one
    (4 each). A run then says whether it repeats one value (1), which width its length has (2), and its length less one.
    """
    bits, place = "".join(f"{byte:08b}" for byte in packed), 0

    def take(count: int) -> int:
        nonlocal place
        place += count
        return int(bits[place - count : place], 2)

    if (left := take(32)) != expected:
        raise BadFileError(f"a brush stroke has {left:,} values, and its image {expected:,}")
    value_width, length_widths = take(5) + 1, [take(4) + 1 for _ in range(4)]
    while left > 0:
        repeats, length = take(1), take(length_widths[take(2)]) + 1
        yield from [(take(value_width), length)] if repeats else [(take(value_width), 1) for _ in range(length)]
        left -= length
