"""Labels as tables, arrays and `Dataset`s hold them, turned into a class name or a tuple of names."""

from collections.abc import Sequence
from typing import Any

from stillroom.core.errors import StillroomError


def simplest(labels: list[Any], splits: Sequence[str]) -> list[Any]:
    """A split in which no image shows a class is unlabelled. Where all show exactly one, labels are plain names."""
    labelled = {split for split, label in zip(splits, labels, strict=True) if label}
    labels = [label if split in labelled else None for split, label in zip(splits, labels, strict=True)]
    if all(len(label) == 1 for label in labels if isinstance(label, tuple)):
        return [label[0] if isinstance(label, tuple) else label for label in labels]
    return labels


def class_name(value: Any, classes: Sequence[str] | None, where: object) -> str | None:
    if value is None or value in (-1, "") or value != value:
        return None
    if isinstance(value, dict | list | bytes):
        raise StillroomError(f"{where} has the label {value!r:.60}, which is no class name or number.")
    value = int(value) if isinstance(value, float) and value.is_integer() else value
    if not classes or not isinstance(value, int):
        return str(value)
    if not 0 <= value < len(classes):
        raise StillroomError(f"{where} has the label {value}, but names only {len(classes)} classes.")
    return classes[value]


def from_lists(cells: Sequence[Any], classes: list[str] | None, where: str) -> tuple[list[Any], list[str] | None]:
    """Each list has an image's classes, or else a 0 or 1 for every class. One of -1 throughout is no label."""
    lists = [cell if isinstance(cell, list) else [cell] for cell in cells]
    rows = [None if each and all(x in (None, -1) for x in each) else each for each in lists]
    given = [each for each in rows if each is not None]
    width = len(given[0]) if given else 0
    is_hot = width > 1 and all(len(each) == width and all(x in (0, 1) for x in each) for each in given)
    if is_hot:
        classes = classes if classes and len(classes) == width else list(map(str, range(width)))
        rows = [each and [number for number, x in enumerate(each) if x] for each in rows]
    named = (None if each is None else [class_name(x, classes, where) for x in each] for each in rows)
    return [None if each is None else tuple(dict.fromkeys(filter(None, each))) for each in named], classes
