"""Finds images with masks or with boxes in a folder or a zip."""

from stillroom.core.contracts.data_settings import DataSettings
from stillroom.core.contracts.dataset import Collection
from stillroom.core.errors import StillroomError
from stillroom.plugins.datasets.dense import boxes, masks
from stillroom.plugins.datasets.dense.listing import Listing, folder_reading
from stillroom.plugins.datasets.tree import Tree

_EXPECTED = {
    "segmentation": "masks with the images' names, in a folder such as masks/ or with an ending such as _mask",
    "detection": "boxes: COCO JSON, Pascal VOC XML or YOLO text",
}
TASKS = tuple(_EXPECTED)


def has_classes(collection: Collection) -> bool:
    """Whether a reading by class folders or a table found true classes, and not folders such as `images`."""
    labels = {label for part in collection.splits.values() for label in part.labels if label is not None}
    readings = [folder_reading(label) if isinstance(label, str) else (None, None) for label in labels]
    is_layout = all(map(any, readings)) or {"images", "masks"} <= {kind for _, kind in readings}
    return len(labels) > 1 and not is_layout


def read(tree: Tree, settings: DataSettings, only: str | None = None) -> Collection | None:
    """`only` is the one COCO file to be read."""
    listing = Listing(tree)
    pairs = masks.find(listing) if settings.task != "detection" and not only else None
    annotated = boxes.find(listing, settings, only) if settings.task != "segmentation" else None
    if pairs and annotated:
        raise StillroomError(f"{tree.root} has both masks and boxes. Set data.task to segmentation or detection.")
    if not (pairs or annotated) and settings.task in TASKS:
        raise StillroomError(f"data.task is {settings.task}, but {tree.root} has no {_EXPECTED[settings.task]}.")
    if pairs:
        return masks.read(listing, pairs, settings)
    return boxes.read(listing, annotated, settings) if annotated else None
