"""Finds the image and label columns of a table."""

import re
from collections.abc import Sequence

from stillroom.core.errors import StillroomError, did_you_mean

IMAGE_NAMES = (
    "path",
    "filepath",
    "imagepath",
    "imgpath",
    "file",
    "filename",
    "image",
    "img",
    "imagefile",
    "imagename",
)
LABEL_NAMES = ("label", "finelabel", "class", "classname", "labels", "labelname", "category", "target", "y")
SPLIT_NAMES = ("split", "set", "subset")


def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


def find_column(header: Sequence[str], usual: Sequence[str], chosen: str | None, key: str) -> int | None:
    names = [plain(name) for name in header]
    if chosen is None:
        return next((names.index(name) for name in usual if name in names), None)
    if plain(chosen) not in names:
        raise StillroomError(f'data.{key}: no column "{chosen}". {did_you_mean(chosen, header)}')
    return header.index(chosen) if chosen in header else names.index(plain(chosen))
