"""A folder for each class, perhaps inside a folder for each split. Loose images have no label."""

import os
import unicodedata
from pathlib import Path

from stillroom.core.contracts.dataset import Collection, Part
from stillroom.core.data.decode import image_files, is_clutter
from stillroom.core.data.sources import split_named
from stillroom.core.errors import StillroomError, some


def read(root: Path) -> Collection:
    places = _split_folders(root) or {"train": root}
    splits: dict[str, Part] = {}
    files: list[str] = []
    for split, place in places.items():
        paths = list(image_files(place))
        names = {folder.name: folder.name for folder in _subfolders(place)}  # One string for each class.
        start = len(os.path.join(place, ""))
        splits[split] = Part([names.get(path[start:].partition(os.sep)[0]) for path in paths], paths.__iter__)
        files += paths
    classes = {unicodedata.normalize("NFC", f.name) for place in places.values() for f in _subfolders(place)}
    return Collection(splits, sorted(classes), files)


def _subfolders(folder: Path) -> list[Path]:
    with os.scandir(folder) as entries:
        return sorted(Path(entry) for entry in entries if entry.is_dir() and not is_clutter(entry.name))


def _split_folders(root: Path) -> dict[str, Path]:
    """Empty if `root` holds classes. A class may well be called "train", as one of CIFAR-100's is."""
    folders = _subfolders(root)
    named = [(split_named(folder.name), folder) for folder in folders if split_named(folder.name)]
    if not named or (len(named) < len(folders) and not any(_subfolders(folder) for _, folder in named)):
        return {}
    places = {str(split): folder for split, folder in named}
    if len(places) < len(named):
        raise StillroomError(f"{root} has two folders for one split: {some(f.name for _, f in named)}. Keep one.")
    if stray := [f.name for f in folders if f not in places.values() and any(image_files(f))]:
        raise StillroomError(
            f"{root} has split folders, and also images in {some(stray)}. Move those into a split, or out of "
            "this folder; images without labels go in data.unlabeled."
        )
    return places
