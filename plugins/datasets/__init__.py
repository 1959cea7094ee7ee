"""Data sets by name, and readers for the formats that a path can have."""

from pathlib import Path

from stillroom.core.contracts.data_settings import DataSettings
from stillroom.core.contracts.dataset import Collection, DatasetReader
from stillroom.core.contracts.hooks import hookimpl
from stillroom.plugins.datasets import folders, label_csv, named, npz, parquet


@hookimpl
def stillroom_datasets() -> dict[str, DatasetReader]:
    return named.READERS


@hookimpl(trylast=True)
def stillroom_open_data(path: Path, settings: DataSettings) -> Collection | None:
    if files := parquet.files_at(path):
        return parquet.read(path, files, settings)
    if path.is_dir():
        return folders.read(path)
    if path.suffix.lower() in (".csv", ".tsv", ".txt"):
        return label_csv.read(path, settings)
    return npz.read(path) if path.suffix.lower() == ".npz" else None
