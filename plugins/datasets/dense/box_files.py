"""The three usual formats of boxes."""

import json
import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any
from xml.etree.ElementTree import ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from stillroom.core.config.text import decode_table
from stillroom.core.errors import StillroomError


class BadFileError(Exception):
    """Says what is wrong with a file of boxes; the caller says which file."""


@dataclass(frozen=True)
class RawBox:
    name: str | int
    """A number where the file has no names."""
    corners: tuple[float, ...]
    is_crowd: bool = False


@dataclass
class Sheet:
    """One image's boxes."""

    boxes: list[RawBox] = field(default_factory=list)
    size: tuple[int, int] | None = None
    """The image's height and width, if the file states them."""
    in_pixels: bool = True


def _numbers(values: Any, what: str) -> tuple[float, ...]:
    try:
        numbers = tuple(float(str(value).replace(",", ".")) for value in values)
    except (TypeError, ValueError):
        numbers = (math.nan,)
    if not all(map(math.isfinite, numbers)):
        raise BadFileError(f"{what} has something that is not a number")
    return numbers


def _size(height: Any, width: Any) -> tuple[int, int] | None:
    rows, columns = _numbers((height or 0, width or 0), "the image's size")
    return (round(rows), round(columns)) if rows and columns else None


def _text(content: bytes) -> str:
    try:
        return decode_table(content, "it", None)[0]
    except StillroomError as error:
        raise BadFileError(str(error).rstrip(".")) from None


def voc(content: bytes) -> Sheet:
    """Objects marked as difficult count as the others do."""
    try:
        is_declared = b"encoding=" in content[:100] and b"utf-8" not in content[:100].lower()
        root = fromstring(content if is_declared else _text(content).lstrip())
    except DefusedXmlException:
        raise BadFileError("it defines XML entities, which are not expanded") from None
    except (ParseError, ValueError, LookupError) as error:
        raise BadFileError(f"it is not XML: {error}") from None
    sheet = Sheet(size=_size(root.findtext("size/height"), root.findtext("size/width")))
    for number, item in enumerate(root.findall("object"), 1):
        corners = (item.findtext(f"bndbox/{key}") for key in ("xmin", "ymin", "xmax", "ymax"))
        if not (name := (item.findtext("name") or "").strip()):
            raise BadFileError(f"object {number} has no name")
        sheet.boxes.append(RawBox(name, _numbers(corners, f"the box of object {number}")))
    return sheet


def yolo(content: bytes) -> Sheet:
    """A line has a class, and a centre with a size or else the points of an outline."""
    sheet = Sheet(in_pixels=False)
    for number, line in enumerate(_text(content).splitlines(), 1):
        if not line.strip():
            continue
        name, *values = _numbers(line.split(), f"line {number}")
        if len(values) == 4:
            x, y, width, height = values
            corners = x - width / 2, y - height / 2, x + width / 2, y + height / 2
        elif len(values) >= 6 and len(values) % 2 == 0:
            corners = min(values[::2]), min(values[1::2]), max(values[::2]), max(values[1::2])
        else:
            raise BadFileError(f"line {number} has {len(values) + 1} numbers, where a box has 5")
        if name < 0 or not name.is_integer():
            raise BadFileError(f"line {number} does not begin with the number of a class")
        sheet.boxes.append(RawBox(int(name), corners))
    return sheet


def coco(text: str) -> tuple[dict[str, Sheet], list[str]] | None:
    """By the images' names, with the classes in the order of their ids. None for JSON of another kind."""
    if not all(f'"{key}"' in text for key in ("images", "annotations", "categories", "bbox")):
        return None
    try:
        content = json.loads(text)
        names = {entry["id"]: str(entry["name"]) for entry in content["categories"]}
        boxes = defaultdict(list)
        for entry in content["annotations"]:
            left, top, width, height = _numbers(entry["bbox"], f"the box of annotation {entry.get('id')}")
            name = names[entry["category_id"]] if entry["category_id"] in names else int(entry["category_id"])
            corners = left, top, left + width, top + height
            boxes[entry["image_id"]].append(RawBox(name, corners, bool(entry.get("iscrowd"))))
        sheets = {
            str(image["file_name"]): Sheet(boxes.pop(image["id"], []), _size(image.get("height"), image.get("width")))
            for image in content["images"]
        }
        classes = [names[key] for key in sorted(names)]
    except KeyError as error:
        raise BadFileError(f"an entry has no {error}") from None
    except (AttributeError, RecursionError, TypeError, ValueError) as error:
        raise BadFileError(f"it is not COCO JSON: {error}") from None
    if boxes:
        raise BadFileError(f"it has boxes for the image id {next(iter(boxes))}, which it does not list")
    return sheets, classes
