"""Opens a data source through its plugin, and finds its task."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from stillroom.core.contracts.data_settings import DataSettings
from stillroom.core.contracts.dataset import Collection, Part, RawImage
from stillroom.core.contracts.task import Task
from stillroom.core.data.corrections import corrected
from stillroom.core.data.labels import choose_task, names_in, spelling
from stillroom.core.errors import StillroomError, some
from stillroom.core.fingerprints import Files
from stillroom.core.registry import Registry


def open_collection(source: str | Path, settings: DataSettings, registry: Registry, where: str) -> Collection:
    path = Path(source)
    if isinstance(source, str) and not path.is_absolute():
        return registry.get("datasets", source, where)(settings)
    if not path.exists():
        raise StillroomError(f"{where}: there is no file or folder {path}.")
    collection = registry.hook.stillroom_open_data(path=path, settings=settings)
    if collection is None:
        raise StillroomError(
            f"{where}: {path} is not a folder or zip of images, a file of annotations, Parquet or NPZ."
        )
    if "train" not in collection.splits or not collection.splits["train"].labels:
        raise StillroomError(" ".join([f"{where}: {path} has no training images.", *collection.left_out]))
    return collection


@dataclass(frozen=True)
class Sources:
    main: Collection
    unlabeled: Collection | None
    task_name: str
    task: Task
    roots: tuple[str, ...]
    """What `data.source` and `data.unlabeled` name."""
    readers: list[Any]
    corrections: Mapping[str, str]
    """The rows of `data.labels`, by image."""

    @classmethod
    def open(cls, settings: DataSettings, registry: Registry) -> "Sources":
        return cls.of(open_collection(settings.source, settings, registry, "data.source"), settings, registry)

    @classmethod
    def of(cls, main: Collection, settings: DataSettings, registry: Registry) -> "Sources":
        extra = settings.unlabeled
        unlabeled = open_collection(extra, settings, registry, "data.unlabeled") if extra else None
        stated = None if settings.task == "auto" else registry.task(settings.task)
        main, corrections = corrected(main, unlabeled, settings, stated) if settings.labels else (main, {})
        name = choose_task([part.labels for part in main.splits.values()], settings, registry)
        task = registry.task(name)
        named = registry.table("datasets").get(settings.source)
        readers = [named, settings.source] if named else []
        if extra or not named:
            readers += [hook.function for hook in registry.hook.stillroom_open_data.get_hookimpls()]
        roots = tuple(map(str, filter(None, (settings.source, extra))))
        return cls(_scorable(main, task, settings), unlabeled, name, task, roots, readers, corrections)

    def key_parts(self) -> Any:
        read = [
            (each.classes, each.notes, each.left_out, each.warnings, Files(root, each.files))
            for root, each in zip(self.roots, filter(None, (self.main, self.unlabeled)), strict=True)
        ]
        return read, self.task_name, self.task, self.readers

    @property
    def parts(self) -> list[Part]:
        return [*self.main.splits.values(), *([self.unlabeled.splits["train"]] if self.unlabeled else [])]

    def originals(self, store: Path, split: str) -> Iterator[tuple[int, RawImage]]:
        """A split of the `store` that was built from these sources: each image's row, and the image as it was read."""
        rows = {tuple(origin): row for row, origin in enumerate(np.load(store / f"{split}.origins.npy").tolist())}
        for place in sorted({place for place, _ in rows}):
            images = enumerate(self.parts[place].images())
            yield from ((rows[place, index], raw) for index, raw in images if (place, index) in rows)

    @property
    def files(self) -> list[str | Path]:
        return [*self.main.files, *(self.unlabeled.files if self.unlabeled else ())]


def _scorable(collection: Collection, task: Task, settings: DataSettings) -> Collection:
    """Without the validation and test splits that cannot score a model, such as a competition's `test/unknown`."""
    splits, left_out = dict(collection.splits), list(collection.left_out)
    shown = {name: set(map(spelling, names_in(part.labels, task))) for name, part in splits.items()}
    if not any(shown.values()):
        return collection
    known = shown["train"] | set(map(spelling, settings.classes or ()))
    for name, part in collection.splits.items():
        missing = sum(label is None for label in part.labels)
        where = f"the {name} split" + (f" ({part.origin})" if part.origin else "")
        is_foreign = shown["train"] and shown[name] and known.isdisjoint(shown[name])
        if name != "train" and (is_foreign or missing == len(part.labels)):
            why = f": it has {some(sorted(shown[name]))}, and no class of the training split" if is_foreign else ""
            left_out.append(
                f"Left out {where}, whose {len(part.labels):,} images are unlabelled{why}. "
                "A split is held out from the training images instead."
            )
            del splits[name]
        elif name != "train" and missing:
            left_out.append(f"Left out {missing:,} unlabelled image(s) of {where}.")
    lost = set().union(*shown.values()).difference(*(shown[name] for name in splits))
    classes = collection.classes and [name for name in collection.classes if spelling(name) not in lost]
    return replace(collection, splits=splits, classes=classes, left_out=left_out)
