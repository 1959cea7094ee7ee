"""Data sets by name, and readers for the formats that a path can have."""

from pathlib import Path

from stillroom.core.contracts.data_settings import DataSettings
from stillroom.core.contracts.dataset import Collection, DatasetReader
from stillroom.core.contracts.hooks import hookimpl
from stillroom.core.errors import StillroomError
from stillroom.plugins.datasets import dense, label_tables, layouts, named, npz, parquet
from stillroom.plugins.datasets.archive import Zip
from stillroom.plugins.datasets.tree import Folder, Tree


@hookimpl
def stillroom_datasets() -> dict[str, DatasetReader]:
    return named.READERS


@hookimpl(specname="stillroom_datasets", trylast=True)
def stillroom_yielding_datasets() -> dict[str, DatasetReader]:
    """Version 0.1.0 left these names free, so a user's plugin may have one, and then it keeps it."""
    return {"mnist5k-few-labels": named.mnist5k_few_labels}


@hookimpl(trylast=True)
def stillroom_open_data(path: Path, settings: DataSettings) -> Collection | None:
    suffix = path.suffix.lower()
    wants_labels = path != settings.unlabeled or path == Path(settings.source)
    if files := parquet.files_at(path):
        return parquet.read(path, files, settings, wants_labels)
    if path.is_dir() or suffix == ".zip":
        return _read_tree(Folder(path) if path.is_dir() else Zip(path), settings, wants_labels)
    if suffix == ".json":
        # A COCO file often lies in a folder beside the images' own.
        root = path.parent if Folder(path.parent).has_images("") else path.parent.parent
        return dense.read(Folder(root), settings, path.relative_to(root).as_posix())
    if suffix in (".yaml", ".yml"):
        return dense.read(Folder(path.parent), settings)
    if suffix in (".csv", ".tsv", ".txt", ".jsonl"):
        return label_tables.read_one(Folder(path.parent), path.name, settings, wants_labels)
    return npz.read(path) if suffix == ".npz" else None


def _read_tree(tree: Tree, settings: DataSettings, wants_labels: bool) -> Collection | None:
    """Masks and boxes are looked for where the task names them, or where no classes are found."""
    if wants_labels and settings.task in dense.TASKS:
        return dense.read(tree, settings)
    if not wants_labels or settings.task != "auto":
        return layouts.read(tree, settings, wants_labels)
    try:
        plain = layouts.read(tree, settings, wants_labels)
    except StillroomError:
        if found := dense.read(tree, settings):
            return found
        raise
    return plain if dense.has_classes(plain) else dense.read(tree, settings) or plain
