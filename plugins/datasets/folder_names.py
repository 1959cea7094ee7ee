"""Tells folders that are classes from those that only hold images, such as a camera's or a day's."""

import difflib
import re
from collections.abc import Collection as Set
from collections.abc import Sequence

from stillroom.core.data.class_names import tidy
from stillroom.core.data.labels import spelling
from stillroom.plugins.datasets.listing import means_unlabeled

_CARD = "DCIM"
_CAMERA = re.compile(r"[1-9]\d\d[0-9A-Z_]{5}")
"""The folders in a camera's DCIM, as the DCF standard names them."""
_DATE = re.compile(r"(?<!\d)(19|20)\d\d(\d{2}|\d{4})?(?!\d)|(?<!\d)\d\d[-._]\d\d[-._]\d\d(?!\d)")
_HOLDER = re.compile(
    r"((new|more|other|all|my|raw|unsorted|untitled|to ?(label|sort)|inbox|incoming|pool|misc|dcim|camera|roll|phone"
    r"|whatsapp|downloads?|uploads?|imports?|folder|batch|part|week|day|session|photos?|images?|imgs?|pictures?|pics)"
    r"[\W\d]*)+"
)
_NEAR = 0.75


def unlabeled_folders(names: Sequence[str], parent: str, classes: Set[str]) -> list[str]:
    """Return those of the folders in `parent` that are no classes. `classes` are the listed ones, if there are any.

    A folder is kept as a class, and so is refused later, if it looks like a listed class that was mistyped, or if it
    stands among listed classes under a name that could well be one more.
    """
    others = [name for name in names if spelling(name) not in classes]
    if not classes:
        return [name for name in others if means_unlabeled(name) or _is_cameras(name, parent)]
    is_among_classes = len(others) < len(names)

    def is_unlabeled(name: str) -> bool:
        if tidy(name) in map(tidy, classes):
            return False
        if means_unlabeled(name) or _CAMERA.fullmatch(name):
            return True
        if _DATE.search(name) or _HOLDER.fullmatch(tidy(name)):
            return not _is_near(name, classes)
        return not is_among_classes and not _is_near(name, classes)

    return list(filter(is_unlabeled, others))


def _is_cameras(name: str, parent: str) -> bool:
    return name == _CARD or (parent == _CARD and bool(_CAMERA.fullmatch(name)))


def _is_near(name: str, classes: Set[str]) -> bool:
    """Whether a few letters, or their order, are all that sets the name apart from a class's."""
    name, known = tidy(name), list(map(tidy, classes))
    return sorted(name) in map(sorted, known) or bool(difflib.get_close_matches(name, known, cutoff=_NEAR))
