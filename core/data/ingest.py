"""Builds the image store from a data source."""

import hashlib
import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from stillroom.core.contracts.data_settings import DataSettings
from stillroom.core.data.bands import find_bands
from stillroom.core.data.data_warnings import data_warnings
from stillroom.core.data.decode import to_grey
from stillroom.core.data.labels import find_classes
from stillroom.core.data.partition import Partition, Rows
from stillroom.core.data.sources import Sources
from stillroom.core.data.spool import Spool
from stillroom.core.data.store import STORE_VERSION
from stillroom.core.data.survey import SIZED_FROM, cropped_share, sample, sizes_in, usual_among
from stillroom.core.errors import some
from stillroom.core.files import atomic, csv_text, write_array, write_json, write_text

_LISTED_SKIPS = 100
_LISTED_CLASSES = 20
_MOST_CROPPED = 0.1


def build_store(
    sources: Sources, settings: DataSettings, store: Path, with_test: bool = True, seed: int = 0
) -> dict[str, Any]:
    """Write the store, and return its summary. `seed` draws the labels that are kept, if the settings hide some."""
    task, train = sources.task, sources.main.splits["train"]
    classes, skipped_classes = find_classes(sources.main, task, settings)
    sizes, bands = sizes_in(train), find_bands(sample(train, SIZED_FROM), settings.pixel_range)
    size = settings.size or task.stored_size(usual_among(sizes))
    with atomic(store) as folder:
        folder.mkdir()
        with tempfile.TemporaryFile(dir=folder) as scratch:
            spool = Spool(scratch, size, settings.skip_bad, task.stretches, bands.pixel_range)
            partition = Partition(sources, settings, classes, spool, seed).make(with_test)
            splits, channels = partition.splits, settings.channels or (1 if spool.is_grey else 3)
            _write(folder, splits, spool, sources.task_name, classes, channels)
            _list_splits(folder / "splits.csv", splits, spool, sources)
        left_out = list(sources.main.left_out)
        left_out += [f"data.unlabeled: {line}" for line in (sources.unlabeled.left_out if sources.unlabeled else ())]
        if skipped_classes:
            left_out.append(f"Left out the class {some(skipped_classes)}, which has no images.")
        warnings = [*sources.main.warnings, *bands.warnings, *data_warnings(partition, spool, task, classes)]
        if not task.stretches and (share := cropped_share(sizes, size)) > _MOST_CROPPED:
            warnings.append(
                f"About {share:.0%} of the images lose over half of their area when they are cut to "
                f"{size[0]}x{size[1]}. Set data.size to [height, width] in their proportions."
            )
        understood = _understood(sources, settings, splits, classes, spool)
        summary = {
            "version": STORE_VERSION,
            "images": {name: len(split) for name, split in splits.items()},
            "unlabeled": int((~splits["train"].is_labeled).sum()),
            "class_counts": {
                name: task.counts(split.labels[split.is_labeled], len(classes)).tolist()
                for name, split in splits.items()
            },
            "understood": understood + partition.notes + bands.notes + left_out,
            "left_out": left_out,
            "skipped_images": len(spool.skipped),
            "skipped": spool.skipped[:_LISTED_SKIPS],
            "skipped_classes": skipped_classes,
            "warnings": warnings,
        }
        write_json(folder / "summary.json", summary)
    return summary


def _write(folder: Path, splits: dict[str, Rows], spool: Spool, task: str, classes: list[str], channels: int) -> None:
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
    facts |= {"pixel_range": spool.pixel_range}
    facts |= {"mean": mean.round(4).tolist(), "std": std.round(4).tolist(), "digest": hasher.hexdigest()[:32]}
    write_json(folder / "train" / "store.json", facts)


def _list_splits(path: Path, splits: dict[str, Rows], spool: Spool, sources: Sources) -> None:
    """Files are named from the folder that holds the source, so that the list is the same on every machine."""
    roots = [os.path.join(os.path.dirname(root), "") for root in sources.roots if os.path.isabs(root)]
    names = [next((x.removeprefix(root) for root in roots if x.startswith(root)), x) for x in spool.names]
    names = [os.fsencode(name).decode(errors="replace") for name in names]
    rows = [{"file": names[row], "split": name} for name, split in splits.items() for row in split.rows.tolist()]
    write_text(path, csv_text(rows, ("file", "split")))


def _understood(
    sources: Sources, settings: DataSettings, splits: dict[str, Rows], classes: list[str], spool: Spool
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
