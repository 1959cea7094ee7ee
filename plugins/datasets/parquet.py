"""Parquet in the Hugging Face layout: encoded images in one column, class names in the schema's metadata."""

import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from stillroom.core.contracts.data_settings import DataSettings
from stillroom.core.contracts.dataset import Collection, Part
from stillroom.core.data.decode import RawImage, is_clutter
from stillroom.core.data.sources import numeric_order, split_within
from stillroom.core.errors import StillroomError, some
from stillroom.plugins.datasets.columns import LABEL_NAMES, find_column

_ROWS_AT_A_TIME = 64


def files_at(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path] if path.suffix.lower() == ".parquet" else []
    for pattern in ("*.parquet", "*/*.parquet", "data/*/*.parquet"):
        if files := [f for f in path.glob(pattern) if not any(map(is_clutter, f.relative_to(path).parts))]:
            return sorted(files)
    return []


def read(root: Path, files: list[Path], settings: DataSettings) -> Collection:
    import pyarrow as pa

    schema = _open(files[0]).schema_arrow
    binary = [f.name for f in schema if "binary" in str(f.type)]
    image = find_column(schema.names, (), settings.image_column, "image_column")
    if image is None and not binary:
        raise StillroomError(f"{files[0]}: none of {some(schema.names)} holds images. Set data.image_column.")
    image_column = binary[0] if image is None else schema.names[image]
    label = find_column(schema.names, LABEL_NAMES, settings.label_column, "label_column")
    features = json.loads((schema.metadata or {}).get(b"huggingface", "{}")).get("info", {}).get("features", {})
    named = [name for name, feature in features.items() if isinstance(feature, dict) and "names" in feature]
    label_column = schema.names[label] if label is not None else next(iter(named), None)
    if label_column is None and len(schema.names) > 1 and root != settings.unlabeled:
        raise StillroomError(
            f"{files[0]}: cannot tell which of {some(schema.names)} is the label. Set data.label_column."
        )
    classes = features[label_column]["names"] if label_column in named else None
    groups: dict[str, list[Path]] = {}
    for file in files:
        split = split_within(str(file.relative_to(root))) if file != root else None
        groups.setdefault(split or "train", []).append(file)
    splits = {}
    for split, group in groups.items():
        labels: list[str | None] = []
        for file in group:
            table = _open(file)
            if missing := {image_column, label_column} - {None, *table.schema_arrow.names}:
                raise StillroomError(f"{file} has no column {some(missing)}.")
            try:
                values = table.read([label_column])[0].to_pylist() if label_column else [None] * table.metadata.num_rows
            except (pa.ArrowException, OSError) as error:
                raise StillroomError(f"{file} is damaged: {error}") from None
            names = {value: _class_name(value, classes, file) for value in set(values)}
            labels += map(names.get, values)
        splits[split] = Part(labels, partial(_images, group, image_column))
    return Collection(splits, classes or numeric_order(x for part in splits.values() for x in part.labels), files)


def _open(file: Path) -> Any:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        return pq.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
    except (pa.ArrowException, OSError) as error:
        raise StillroomError(f"{file} is not readable Parquet: {error}") from None


def _class_name(value: Any, classes: list[str] | None, file: Path) -> str | None:
    if value is None or value == -1 or value != value:
        return None
    value = int(value) if isinstance(value, float) and value.is_integer() else value
    if classes is None or not isinstance(value, int):
        return str(value)
    if not 0 <= value < len(classes):
        raise StillroomError(f"{file} has the label {value}, but names only {len(classes)} classes.")
    return classes[value]


def _images(files: list[Path], column: str) -> Iterator[RawImage]:
    for file in files:
        for batch in _open(file).iter_batches(_ROWS_AT_A_TIME, columns=[column], use_threads=False):
            for cell in batch[0].to_pylist():
                cell = cell.get("bytes") or cell.get("path") if isinstance(cell, dict) else cell
                yield file.parent / cell if isinstance(cell, str) else cell or b""
