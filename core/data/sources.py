"""Opens a data source through its plugin, and knows the names that splits go by."""

import re
from collections.abc import Iterable
from pathlib import Path

from stillroom.core.contracts.data_settings import DataSettings
from stillroom.core.contracts.dataset import Collection
from stillroom.core.errors import StillroomError
from stillroom.core.registry import Registry

_SPLIT_NAMES = {
    "train": ("train", "training"),
    "validation": ("val", "valid", "validation", "dev"),
    "test": ("test", "testing"),
}


def split_named(word: str) -> str | None:
    return next((split for split, names in _SPLIT_NAMES.items() if word.strip().lower() in names), None)


def split_within(text: str) -> str | None:
    """The split that a name such as `train-00000` or `x_val` belongs to."""
    return next(filter(None, map(split_named, re.findall("[a-zA-Z]+", text))), None)


def numeric_order(labels: Iterable[str | None]) -> list[str] | None:
    """The classes in numeric order, if they are all plain whole numbers."""
    names = {label for label in labels if label is not None}
    return sorted(names, key=int) if all(re.fullmatch("0|-?[1-9][0-9]*", name) for name in names) else None


def open_collection(source: str | Path, settings: DataSettings, registry: Registry, where: str) -> Collection:
    path = Path(source)
    if isinstance(source, str) and not path.is_absolute():
        return registry.get("datasets", source, where)(settings)
    if not path.exists():
        raise StillroomError(f"{where}: there is no file or folder {path}.")
    collection = registry.hook.stillroom_open_data(path=path, settings=settings)
    if collection is None:
        raise StillroomError(f"{where}: {path} is not a folder of images, a label CSV, Parquet or NPZ.")
    if "train" not in collection.splits or not collection.splits["train"].labels:
        raise StillroomError(f"{where}: {path} has no training images.")
    return collection
