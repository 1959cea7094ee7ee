"""Builds the image store from a data source."""

import hashlib
import itertools
import statistics
import tempfile
import unicodedata
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from stillroom.core.contracts.data_settings import DataSettings
from stillroom.core.contracts.dataset import Collection, Part
from stillroom.core.contracts.task import UNLABELED
from stillroom.core.data.decode import BadImageError, to_grey, upright_size
from stillroom.core.data.sources import open_collection
from stillroom.core.data.splits import first_of_each_class, hold_out
from stillroom.core.data.spool import Spool
from stillroom.core.data.store import STORE_VERSION
from stillroom.core.errors import StillroomError, did_you_mean, some
from stillroom.core.files import atomic, write_array, write_json
from stillroom.core.registry import Registry

_LARGEST_DEFAULT_SIDE = 224
_SIZED_FROM = 200
_LISTED_SKIPS = 100


@dataclass(frozen=True)
class Sources:
    main: Collection
    unlabeled: Collection | None

    @classmethod
    def open(cls, settings: DataSettings, registry: Registry) -> "Sources":
        main = open_collection(settings.source, settings, registry, "data.source")
        extra = settings.unlabeled
        return cls(main, open_collection(extra, settings, registry, "data.unlabeled") if extra else None)

    @property
    def files(self) -> list[str | Path]:
        return [*self.main.files, *(self.unlabeled.files if self.unlabeled else ())]


@dataclass(frozen=True)
class _Rows:
    """Images in the spool, with their labels."""

    rows: np.ndarray
    labels: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> "_Rows":
        return _Rows(self.rows[chosen], self.labels[chosen])

    def __add__(self, other: "_Rows") -> "_Rows":
        return _Rows(np.concatenate([self.rows, other.rows]), np.concatenate([self.labels, other.labels]))


def build_store(sources: Sources, settings: DataSettings, store: Path, with_test: bool = True) -> dict[str, Any]:
    """Write the store, and return its summary."""
    classes, skipped_classes = _classes(sources.main, settings)
    size = settings.size or _usual_size(sources.main.splits["train"])
    with atomic(store) as folder:
        folder.mkdir()
        with tempfile.TemporaryFile(dir=folder) as scratch:
            spool = Spool(scratch, size, settings.skip_bad)
            splits = _decode_and_split(sources, settings, classes, spool, with_test)
            channels = settings.channels or (1 if spool.is_grey else 3)
            _write(folder, splits, spool, classes, channels)
        train = splits["train"].labels
        summary = {
            "version": STORE_VERSION,
            "images": {name: len(split.rows) for name, split in splits.items()},
            "unlabeled": int((train == UNLABELED).sum()),
            "skipped_images": len(spool.skipped),
            "skipped": spool.skipped[:_LISTED_SKIPS],
            "skipped_classes": skipped_classes,
            "warnings": _warnings(splits, spool, classes),
        }
        write_json(folder / "summary.json", summary)
    return summary


def _spelling(name: str) -> str:
    """macOS writes accents as separate characters; the class is the same."""
    return unicodedata.normalize("NFC", name)


def _classes(collection: Collection, settings: DataSettings) -> tuple[list[str], list[str]]:
    """The class names in order, and the empty ones that were left out."""
    used = {_spelling(name) for part in collection.splits.values() for name in set(part.labels) if name is not None}
    classes = [_spelling(name) for name in settings.classes or collection.classes or sorted(used)]
    if repeated := [name for name, count in Counter(classes).items() if count > 1]:
        raise StillroomError(f"data.classes: {some(repeated)} stands more than once.")
    for name in sorted(used - set(classes)):
        raise StillroomError(f'data.classes: the class "{name}" is not listed. {did_you_mean(name, classes)}')
    # Listed classes may be empty: the teacher knows them, so they keep their place.
    empty = [] if settings.classes or not used else [name for name in classes if name not in used]
    if empty and not settings.skip_bad:
        raise StillroomError(
            f"data.source: no images in the class {some(empty)}. Add some or remove the class; or keep it by "
            "listing all in data.classes; or drop it by setting data.skip_bad to true."
        )
    classes = [name for name in classes if name not in set(empty)] if empty else classes
    if len(classes) == 1:
        raise StillroomError(f'data.source: there is only one class, "{classes[0]}". A classifier needs two.')
    return classes, empty


def _usual_size(part: Part) -> tuple[int, int]:
    sizes = []
    stride = max(1, min(len(part.labels), 50 * _SIZED_FROM) // _SIZED_FROM)
    for raw in itertools.islice(part.images(), 0, stride * _SIZED_FROM, stride):
        with suppress(BadImageError):  # It is reported by name when it is decoded.
            sizes.append(upright_size(raw))
    size, count = Counter(sizes or [(32, 32)]).most_common(1)[0]
    if count <= len(sizes) / 2:
        side = statistics.median_low(min(each) for each in sizes)
        size = side, side
    scale = min(1, _LARGEST_DEFAULT_SIDE / max(size))
    return max(1, round(size[0] * scale)), max(1, round(size[1] * scale))


def _decode_and_split(
    sources: Sources, settings: DataSettings, classes: list[str], spool: Spool, with_test: bool
) -> dict[str, _Rows]:
    index = {name: number for number, name in enumerate(classes)}
    labels = {
        name: np.fromiter((UNLABELED if x is None else index[_spelling(x)] for x in part.labels), np.int64)
        for name, part in sources.main.splits.items()
    }
    # Where any image has a label, only labelled ones can score a model.
    labeled = any((each != UNLABELED).any() for each in labels.values())
    usable = {name: (each != UNLABELED) | (not labeled or name == "train") for name, each in labels.items()}
    given: list[str] = [name for name in ("train", "validation", "test") if name in labels and usable[name].any()]
    if settings.per_class and len(given) == 3 and not settings.skip_bad:
        usable["train"] = first_of_each_class(labels["train"], settings.per_class)

    def decoded(part: Part, labels: np.ndarray, wanted: np.ndarray, name: str) -> _Rows:
        rows = spool.add(part.images(), wanted, name)
        return _Rows(rows, labels)[rows >= 0]

    splits = {name: decoded(sources.main.splits[name], labels[name], usable[name], name) for name in given}
    train = splits["train"]
    if not with_test:
        splits["test"] = train[np.arange(0)]
    pool = train[train.labels != UNLABELED] if (train.labels != UNLABELED).any() else train
    extra = train[~np.isin(train.rows, pool.rows)]
    for offset, (name, share) in enumerate({"test": settings.test, "validation": settings.validation}.items()):
        if name not in splits:
            held = hold_out(pool.labels, share, settings.split_seed + offset)
            splits[name], pool = pool[held], pool[~held]
        if not len(splits[name].rows) and (with_test or name != "test"):
            raise StillroomError(f"data.source: too few images for a {name} split. A class needs three or more.")
    if settings.per_class:
        pool = pool[first_of_each_class(pool.labels, settings.per_class)]
    if sources.unlabeled:
        part = sources.unlabeled.splits["train"]
        more = decoded(part, np.full(len(part.labels), UNLABELED), np.ones(len(part.labels), bool), "unlabelled")
        # A copy of a held-out image would leak it into training, and one of a labelled image adds nothing.
        known = (pool + splits["validation"] + splits["test"]).rows
        extra += more[~np.isin(spool.hashes[more.rows], spool.hashes[known])]
    # Shuffled, so that the first images are a fair sample.
    order = np.random.default_rng(0).permutation(len(splits["validation"].rows))
    return {"train": pool + extra, "validation": splits["validation"][order], "test": splits["test"]}


def _write(folder: Path, splits: dict[str, _Rows], spool: Spool, classes: list[str], channels: int) -> None:
    hasher, histogram = hashlib.sha256(repr((spool.size, channels)).encode()), np.zeros((channels, 256))
    for name, split in splits.items():
        place = folder / ("test" if name == "test" else "train")
        with write_array(place / f"{name}.images.npy", (len(split.rows), *spool.size, channels), "|u1") as file:
            for pixels in spool.read(split.rows):
                if channels == 1:
                    pixels = to_grey(pixels)
                file.write(pixels.data)
                if name == "train":
                    histogram += [np.bincount(pixels[..., c].ravel(), minlength=256) for c in range(channels)]
        np.save(place / f"{name}.labels.npy", split.labels)
        if name != "test":
            hasher.update(name.encode() + spool.hashes[split.rows].tobytes() + split.labels.tobytes())
    shares, levels = histogram / histogram.sum(1, keepdims=True), np.arange(256) / 255
    mean = shares @ levels
    std = np.sqrt((shares @ levels**2 - mean**2).clip(min=1e-4))
    facts = {"version": STORE_VERSION, "classes": classes, "size": spool.size, "channels": channels}
    facts |= {"mean": mean.round(4).tolist(), "std": std.round(4).tolist(), "digest": hasher.hexdigest()[:32]}
    write_json(folder / "train" / "store.json", facts)


def _warnings(splits: dict[str, _Rows], spool: Spool, classes: list[str]) -> list[str]:
    warnings, hashes = [], spool.hashes
    for name in ("validation", "test"):
        if count := np.isin(hashes[splits[name].rows], hashes[splits["train"].rows]).sum():
            warnings.append(
                f"{count} of the {name} images {'is' if count == 1 else 'are'} also in the training split "
                "(duplicates), which flatters accuracy."
            )
    trained = set(splits["train"].labels.tolist()) - {UNLABELED}
    if trained and (untrained := [name for number, name in enumerate(classes) if number not in trained]):
        warnings.append(f"No labelled training image of the class {some(untrained)}.")
    spellings = Counter(name.casefold() for name in classes)
    if alike := [name for name in classes if spellings[name.casefold()] > 1]:
        warnings.append(f"The classes {some(alike)} differ only in letter case, and are kept apart. Is one mistyped?")
    if spool.skipped:
        warnings.append(f"Skipped {len(spool.skipped)} unreadable image(s): {some(spool.skipped, 3)}.")
    return warnings
