"""NumPy archives: `images` and `labels`, or a pair for each split such as `x_train` and `y_train`."""

import math
import re
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from stillroom.core.contracts.dataset import Collection, Part
from stillroom.core.data.decode import MAX_PIXELS
from stillroom.core.data.sources import numeric_order, split_within
from stillroom.core.errors import StillroomError, some

_IMAGES, _LABELS = {"x", "image", "images", "data"}, {"y", "label", "labels", "targets"}


def read(path: Path) -> Collection:
    try:
        with np.load(path, allow_pickle=False) as archive:
            return _collection(path, archive)
    except (ValueError, OSError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise StillroomError(f"{path} is not an NPZ file of plain arrays: {error}") from None


def _collection(path: Path, archive: np.lib.npyio.NpzFile) -> Collection:
    def keys(words: set[str]) -> dict[str, str]:
        found = [key for key in archive.files if words & set(re.findall("[a-z]+", key.lower()))]
        return {split_within(key) or "train": key for key in found if "name" not in key}

    if not keys(_IMAGES):
        raise StillroomError(f"{path} has {some(archive.files)}, but no `images` or `x_train`.")
    names = next((archive[key].astype(str).tolist() for key in ("classes", "class_names") if key in archive), None)
    splits = {}
    for split, key in keys(_IMAGES).items():
        count, peak = 0, 0.0
        for image in _stream(path, key):
            count, peak = count + 1, max(peak, float(image.max()))
        label_key = keys(_LABELS).get(split)
        labels = _labels(archive[label_key], names, path) if label_key else [None] * count
        if len(labels) != count:
            raise StillroomError(f"{path}: {key} has {count} images, but {label_key} has {len(labels)} labels.")
        splits[split] = Part(labels, partial(_pixels, path, key, peak))
    return Collection(splits, names or numeric_order(x for part in splits.values() for x in part.labels), [path])


def _labels(values: np.ndarray, names: list[str] | None, path: Path) -> list[str | None]:
    values = values.argmax(1) if values.ndim == 2 and values.shape[1] > 1 else values.ravel()
    if values.dtype.kind in "US":
        return values.astype(str).tolist()
    numbers = values.astype(int).tolist()
    if names and max(numbers) >= len(names):
        raise StillroomError(f"{path} has the label {max(numbers)}, but names only {len(names)} classes.")
    spelt = {n: None if n < 0 else names[n] if names else str(n) for n in set(numbers)}
    return [spelt[n] for n in numbers]


def _stream(path: Path, key: str) -> Iterator[np.ndarray]:
    """One image at a time, so that the archive need not fit in memory."""
    with zipfile.ZipFile(path) as archive, archive.open(f"{key}.npy") as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = read_header(file)
        if len(shape) not in (3, 4) or dtype.kind not in "uifb" or math.prod(shape[1:]) > 4 * MAX_PIXELS:
            raise StillroomError(
                f"{path}: {key} is {dtype} {shape}. Images are numbers of shape (N, H, W) or (N, H, W, C), "
                f"with up to {MAX_PIXELS:,} pixels each."
            )
        if fortran:
            yield from np.frombuffer(file.read(), dtype).reshape(shape, order="F")
        else:
            for _ in range(shape[0]):
                yield np.frombuffer(file.read(math.prod(shape[1:]) * dtype.itemsize), dtype).reshape(shape[1:])


def _pixels(path: Path, key: str, peak: float) -> Iterator[np.ndarray]:
    for image in _stream(path, key):
        if image.ndim == 3 and image.shape[2] not in (1, 3, 4):
            image = image.transpose(1, 2, 0)
        if image.dtype != np.uint8:
            if not image.min() >= 0:
                raise StillroomError(f"{path}: {key} has negative or NaN pixels. Save them as 0..255 or 0..1.")
            image = (image * (255.0 if peak <= 1 else 1.0 if peak <= 255 else 1 / 257)).round().astype(np.uint8)
        yield image
