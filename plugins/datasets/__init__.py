"""Data sets by name, and readers for the formats that a path can have."""

from pathlib import Path

from stillroom.core.contracts.data_settings import DataSettings
from stillroom.core.contracts.dataset import Collection, DatasetReader
from stillroom.core.contracts.hooks import hookimpl
from stillroom.plugins.datasets import label_tables, layouts, named, npz, parquet
from stillroom.plugins.datasets.archive import Zip
from stillroom.plugins.datasets.tree import Folder


@hookimpl
def stillroom_datasets() -> dict[str, DatasetReader]:
    return named.READERS


@hookimpl(trylast=True)
def stillroom_open_data(path: Path, settings: DataSettings) -> Collection | None:
    suffix = path.suffix.lower()
    wants_labels = path != settings.unlabeled or path == Path(settings.source)
    if files := parquet.files_at(path):
        return parquet.read(path, files, settings, wants_labels)
    if path.is_dir() or suffix == ".zip":
        return layouts.read(Folder(path) if path.is_dir() else Zip(path), settings, wants_labels)
    if suffix in (".csv", ".tsv", ".txt", ".jsonl"):
        return label_tables.read_one(Folder(path.parent), path.name, settings, wants_labels)
    return npz.read(path) if suffix == ".npz" else None
