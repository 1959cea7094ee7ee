"""FiftyOne's `labels.json` beside a folder `data`, with classes or with boxes."""

import re
from functools import partial
from typing import Any

from stillroom.core.contracts.dataset import Collection
from stillroom.core.contracts.fields import listed
from stillroom.plugins.datasets.claims import BOXES, CLASSES, Certainty, Claim
from stillroom.plugins.datasets.dense import shapes
from stillroom.plugins.datasets.dense.annotated import Annotated, split_files
from stillroom.plugins.datasets.dense.documents import index_file, json_of
from stillroom.plugins.datasets.dense.shapes import BadFileError, Shape, Sheet
from stillroom.plugins.datasets.listing import Listing

_LABELS = re.compile(rb'"labels"\s*:\s*\{')


def recognize(listing: Listing) -> Claim | None:
    def lists_images(file: str) -> bool:
        return (file.endswith("labels.json") or file == listing.given) and bool(_LABELS.search(listing.peek(file)))

    files = list(filter(lists_images, listing.index_files(".json")))
    kind = BOXES if any(listing.mentions(file, '"bounding_box"') for file in files) else CLASSES
    return Claim(Certainty.INDEX, [kind], files, partial(_read, listing, files, kind)) if files else None


def _read(listing: Listing, files: list[str], kind: str) -> Collection:
    found = Annotated(listing, title="FiftyOne")
    for file, split in split_files(files).items():
        with index_file(listing, file, "FiftyOne") as content:
            document = json_of(content)
            classes = [shapes.class_named(name) for name in document.get("classes") or ()]
            found.classes += classes
            for key, targets in document["labels"].items():
                found.add(file, key, None if targets is None else _sheet(listed(targets), classes, key), split)
    return found.finish(kind)


def _sheet(targets: list[Any], classes: list[str], key: str) -> Sheet:
    sheet = Sheet(in_pixels=False)
    for target in targets:
        entry = target if isinstance(target, dict) else {"label": target}
        name = entry["label"]
        if classes and isinstance(name, int):
            if not 0 <= name < len(classes):
                raise BadFileError(f"{key} has the class {name}, and there are only {len(classes)}")
            name = classes[name]
        if "bounding_box" in entry:
            corners = shapes.from_size(shapes.numbers(entry["bounding_box"], f"a box of {key}"))
            sheet.shapes.append(
                Shape(shapes.class_named(name), corners, shapes.is_true((entry.get("attributes") or {}).get("iscrowd")))
            )
        else:
            sheet.tags.append(shapes.class_named(name))
    return sheet
