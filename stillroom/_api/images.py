"""The caller's paths or Datasets as training data."""

import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from stillroom.core.config.params_file import resolve_source
from stillroom.core.config.settings import Settings
from stillroom.core.data.ingest import build_store
from stillroom.core.data.sources import Sources
from stillroom.core.data.store import Data, open_data
from stillroom.core.data.tensors import dataset_data
from stillroom.core.errors import StillroomError
from stillroom.core.registry import Registry


def is_path(images: Any) -> bool:
    return isinstance(images, str | os.PathLike)


def training_data(train: Any, validation: Any, settings: Settings, registry: Registry, folder: Path) -> Data:
    """Files are decoded into `folder`, which must outlast the data."""
    if validation is not None and is_path(train) != is_path(validation):
        raise StillroomError("`train` and `validation` must both be paths or both be Datasets.")
    if is_path(train):
        return _stored(train, validation, settings, registry, folder / "data")
    return dataset_data(train, validation, settings.data.validation, settings.data.split_seed)


def _stored(train: Any, validation: Any, settings: Settings, registry: Registry, store: Path) -> Data:
    def opened(path: Any) -> Sources:
        source = resolve_source(os.fspath(path), Path.cwd(), registry)
        return Sources.open(settings.data.model_copy(update={"source": source}), registry)

    sources = opened(train)
    if validation is not None:
        splits = sources.main.splits | {"validation": opened(validation).main.splits["train"]}
        sources = replace(sources, main=replace(sources.main, splits=splits))
    for warning in build_store(sources, settings.data, store, with_test=False)["warnings"]:
        warnings.warn(warning, stacklevel=4)
    return open_data(store)
