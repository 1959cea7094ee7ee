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
ID_NAMES = ("imageid", "imgid", "id", "idcode", "fname", "filepaths", "name")
TAG_NAMES = ("tags", "classes", "categories", "classid", "labelid", "categoryid")
SPLIT_NAMES = ("split", "set", "subset", "datasplit", "traintestsplit")
CAPTION_NAMES = ("text", "caption", "prompt")
"""These name labels only if their cells repeat, and no other column could."""
NEVER_LABELS = ("fold", "kfold", "unnamed0", "guess", "given")
"""Unless `data.label_column` says so."""
CONTENT_CELL = re.compile("h([0-9a-f]{32})")
"""An image's id, in the column `content` of the tables that Stillroom writes."""


def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


def find_column(header: Sequence[str], usual: Sequence[str], chosen: str | None, key: str) -> int | None:
    names = [plain(name) for name in header]
    if chosen is None:
        return next((names.index(name) for name in usual if name in names), None)
    if plain(chosen) not in names:
        raise StillroomError(f'data.{key}: no column "{chosen}". {did_you_mean(chosen, header)}')
    return header.index(chosen) if chosen in header else names.index(plain(chosen))
