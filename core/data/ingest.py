"""Builds the image store from a data source."""

import hashlib
import os
import tempfile
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from stillroom.core.contracts.data_settings import DataSettings
from stillroom.core.contracts.dataset import Part
from stillroom.core.contracts.task import UNLABELED, Task
from stillroom.core.data.decode import to_grey
from stillroom.core.data.labels import class_numbers, find_classes, names_in
from stillroom.core.data.sources import Sources
from stillroom.core.data.splits import first_of_each_class, hold_out_by_id
from stillroom.core.data.spool import Spool
from stillroom.core.data.store import STORE_VERSION
from stillroom.core.data.survey import usual_size
from stillroom.core.errors import StillroomError, some
from stillroom.core.files import atomic, csv_text, write_array, write_json, write_text

_LISTED_SKIPS = 100
_LISTED_CLASSES = 20


@dataclass(frozen=True)
class _Rows:
    """Images in the spool, with their encoded labels and the classes by which splits are balanced."""

    rows: np.ndarray
    labels: np.ndarray
    strata: np.ndarray
    origins: np.ndarray
    """(N, 2): the place of its part among the sources' parts, and its own within that."""

    def __getitem__(self, chosen: np.ndarray) -> "_Rows":
        return _Rows(self.rows[chosen], self.labels[chosen], self.strata[chosen], self.origins[chosen])

    def __add__(self, other: "_Rows") -> "_Rows":
        return _Rows(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    @property
    def is_labeled(self) -> np.ndarray:
        return self.strata != UNLABELED


def build_store(sources: Sources, settings: DataSettings, store: Path, with_test: bool = True) -> dict[str, Any]:
    """Write the store, and return its summary."""
    classes, skipped_classes = find_classes(sources.main, sources.task, settings)
    size = settings.size or sources.task.stored_size(usual_size(sources.main.splits["train"]))
    with atomic(store) as folder:
        folder.mkdir()
        with tempfile.TemporaryFile(dir=folder) as scratch:
            spool = Spool(scratch, size, settings.skip_bad, sources.task.stretches)
            splits = _decode_and_split(sources, settings, classes, spool, with_test)
            channels = settings.channels or (1 if spool.is_grey else 3)
            _write(folder, splits, spool, sources.task_name, classes, channels)
            _list_splits(folder / "splits.csv", splits, spool, sources)
        left_out = list(sources.main.left_out)
        left_out += [f"data.unlabeled: {line}" for line in (sources.unlabeled.left_out if sources.unlabeled else ())]
        if skipped_classes:
            left_out.append(f"Left out the class {some(skipped_classes)}, which has no images.")
        summary = {
            "version": STORE_VERSION,
            "images": {name: len(split.rows) for name, split in splits.items()},
            "unlabeled": int((~splits["train"].is_labeled).sum()),
            "understood": _understood(sources, settings, splits, classes, spool) + left_out,
            "left_out": left_out,
            "skipped_images": len(spool.skipped),
            "skipped": spool.skipped[:_LISTED_SKIPS],
            "skipped_classes": skipped_classes,
            "warnings": [*sources.main.warnings, *_warnings(splits, spool, sources.task, classes)],
        }
        write_json(folder / "summary.json", summary)
    return summary


def _decode_and_split(
    sources: Sources, settings: DataSettings, classes: list[str], spool: Spool, with_test: bool
) -> dict[str, _Rows]:
    task, parts = sources.task, sources.main.splits

    def decoded(part: Part, given: Any, name: str) -> _Rows:
        numbers = class_numbers(names_in(given, task), classes)
        labels = task.placed(given, numbers, len(classes), spool.size)
        strata = task.strata(labels)
        # Where any image has a label, only labelled ones can score a model.
        wanted = (strata != UNLABELED) | (name not in ("validation", "test")) | (strata == UNLABELED).all()
        if name == "train" and settings.per_class and {"validation", "test"} <= set(parts) and not settings.skip_bad:
            wanted = first_of_each_class(strata, settings.per_class)
        rows = spool.add(part, wanted, name)
        place = next(place for place, each in enumerate(sources.parts) if each is part)
        return _Rows(rows, labels, strata, np.column_stack([np.full(len(rows), place), np.arange(len(rows))]))[
            rows >= 0
        ]

    present: list[str] = [name for name in ("train", "validation", "test") if name in parts and len(parts[name].labels)]
    splits = {name: decoded(parts[name], parts[name].labels, name) for name in present}
    train = splits["train"]
    if not with_test:
        splits["test"] = train[np.arange(0)]
    pool = train[train.is_labeled] if train.is_labeled.any() else train
    extra = train[~np.isin(train.rows, pool.rows)]
    for offset, (name, share) in enumerate({"test": settings.test, "validation": settings.validation}.items()):
        if name not in splits:
            held = hold_out_by_id(pool.strata, spool.ids[pool.rows], share, settings.split_seed + offset)
            splits[name], pool = pool[held], pool[~held]
        if not len(splits[name].rows) and (with_test or name != "test"):
            raise StillroomError(f"data.source: too few images for a {name} split. A class needs three or more.")
    if settings.per_class:
        pool = pool[first_of_each_class(pool.strata, settings.per_class)]
    if sources.unlabeled:
        part = sources.unlabeled.splits["train"]
        more = decoded(part, [None] * len(part.labels), "unlabelled")
        # A copy of a held-out image would leak it into training, and one of a labelled image adds nothing.
        known = np.concatenate([split.rows for split in (pool, splits["validation"], splits["test"])])
        # Rows of boxes are as long as their split needs.
        more = replace(more, labels=np.full((len(more.rows), *pool.labels.shape[1:]), UNLABELED, pool.labels.dtype))
        extra += more[~np.isin(spool.hashes[more.rows], spool.hashes[known])]
    # Shuffled, so that the first images are a fair sample.
    order = np.random.default_rng(0).permutation(len(splits["validation"].rows))
    return {"train": pool + extra, "validation": splits["validation"][order], "test": splits["test"]}


def _write(folder: Path, splits: dict[str, _Rows], spool: Spool, task: str, classes: list[str], channels: int) -> None:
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
        np.save(place / f"{name}.ids.npy", spool.ids[split.rows])
        np.save(folder / f"{name}.origins.npy", split.origins)
        if name != "test":
            hasher.update(name.encode() + spool.hashes[split.rows].tobytes() + split.labels.tobytes())
    shares, levels = histogram / histogram.sum(1, keepdims=True), np.arange(256) / 255
    mean = shares @ levels
    std = np.sqrt((shares @ levels**2 - mean**2).clip(min=1e-4))
    facts = {"version": STORE_VERSION, "task": task, "classes": classes, "size": spool.size, "channels": channels}
    facts |= {"mean": mean.round(4).tolist(), "std": std.round(4).tolist(), "digest": hasher.hexdigest()[:32]}
    write_json(folder / "train" / "store.json", facts)


def _list_splits(path: Path, splits: dict[str, _Rows], spool: Spool, sources: Sources) -> None:
    """Files are named from the folder that holds the source, so that the list is the same on every machine."""
    roots = [os.path.join(os.path.dirname(root), "") for root in sources.roots if os.path.isabs(root)]
    names = [next((x.removeprefix(root) for root in roots if x.startswith(root)), x) for x in spool.names]
    names = [os.fsencode(name).decode(errors="replace") for name in names]
    rows = [{"file": names[row], "split": name} for name, split in splits.items() for row in split.rows.tolist()]
    write_text(path, csv_text(rows, ("file", "split")))


def _understood(
    sources: Sources, settings: DataSettings, splits: dict[str, _Rows], classes: list[str], spool: Spool
) -> list[str]:
    why = "as data.task says" if settings.task != "auto" else "found from the labels" if classes else "by default"
    lines = [*sources.main.notes, f"Task: {sources.task_name}, {why}."]
    for name, split in splits.items():
        part = sources.main.splits.get(name)
        origin = f"from {part.origin or 'the source'}" if part else "held out from the training images"
        if name == "train":
            origin += " and data.unlabeled" if sources.unlabeled else ""
            origin += f", with at most {settings.per_class:,} of a class" if settings.per_class else ""
        if bare := (~split.is_labeled).sum():
            origin += f"; {bare:,} of them are unlabelled"
        if len(split.rows):
            lines.append(f"{name.capitalize()}: {len(split.rows):,} images, {origin}.")
    lines.append(f"{len(classes):,} classes: {some(classes, _LISTED_CLASSES)}." if classes else "No image has a label.")
    if spool.skipped:
        lines.append(f"Left out {len(spool.skipped):,} unreadable image(s), as data.skip_bad allows.")
    return lines


def _warnings(splits: dict[str, _Rows], spool: Spool, task: Task, classes: list[str]) -> list[str]:
    warnings, hashes = [], spool.hashes
    for name in ("validation", "test"):
        if count := np.isin(hashes[splits[name].rows], hashes[splits["train"].rows]).sum():
            warnings.append(
                f"{count} of the {name} images {'is' if count == 1 else 'are'} also in the training split "
                "(duplicates), which flatters accuracy."
            )
    trained = splits["train"].labels[splits["train"].is_labeled]
    counts = task.counts(trained, len(classes))
    if len(trained) and (untrained := [name for name, count in zip(classes, counts, strict=True) if not count]):
        warnings.append(f"No labelled training image of the class {some(untrained)}.")
    spellings = Counter(name.casefold() for name in classes)
    if alike := [name for name in classes if spellings[name.casefold()] > 1]:
        warnings.append(f"The classes {some(alike)} differ only in letter case, and are kept apart. Is one mistyped?")
    if spool.skipped:
        warnings.append(f"Skipped {len(spool.skipped)} unreadable image(s): {some(spool.skipped, 3)}.")
    return warnings
