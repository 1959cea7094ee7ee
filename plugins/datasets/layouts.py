"""Decides where the labels of a folder or a zip are: in the names of its folders, or in tables beside the images."""

import re
from collections import defaultdict
from dataclasses import replace
from posixpath import join

from stillroom.core.contracts.data_settings import DataSettings
from stillroom.core.contracts.dataset import Collection
from stillroom.core.errors import StillroomError, some
from stillroom.plugins.datasets import folders, label_tables
from stillroom.plugins.datasets.split_names import path_reading, split_named
from stillroom.plugins.datasets.tree import Tree

_TABLES = (".csv", ".tsv", ".jsonl")
_PACKED = (".zip", ".tar", ".gz", ".tgz", ".7z", ".rar", ".parquet", ".npz")
_SHARD = re.compile(r"(?i)(?<![a-z])(images?|imgs?|part|batch|shard)(?![a-z])")
_MAX_WRAPPERS = 8


def read(tree: Tree, settings: DataSettings, wants_labels: bool) -> Collection:
    if not tree.has_images(""):
        packed = [name for name in tree.entries("")[1] if name.lower().endswith(_PACKED)]
        hint = f" It has {some(packed)}: give the one with the images, or unpack them." if packed else ""
        raise StillroomError(f"{tree.root} has no training images.{hint}")
    if not wants_labels and not any(map(split_named, tree.entries("")[0])):
        images = list(tree.images(""))
        part = tree.part([None] * len(images), images, "")
        return Collection({"train": part}, files=tree.files(part.names))
    tables = _tables(tree) if wants_labels else []
    try:
        plain = folders.read(tree, settings)
    except StillroomError:
        if listed := label_tables.read_beside(tree, tables, settings):
            return listed
        raise
    if not tables:
        return plain
    classes = {label for label in plain.splits["train"].labels if label} if "train" in plain.splits else set()
    why = "the labels are the names of the class folders. To read a table instead, give it as data.source"
    if len(classes) < 2 or all(map(_SHARD.search, classes)) or settings.label_column:
        if listed := label_tables.read_beside(tree, tables, settings):
            return listed
        why = "no image here is named in the first rows"
    else:
        try:
            usual = list(filter(label_tables.is_usual_name, tables))
            listed = label_tables.read_beside(tree, usual, settings, may_guess=False)
            if listed and _cuts_across(listed, plain):
                return listed
        except StillroomError as error:
            why = f"the labels are the names of the class folders, since a table could not be read. {error}"
    return replace(plain, left_out=[*plain.left_out, f"Left out {some(tables)}: {why.rstrip('.')}."])


def _tables(tree: Tree, folder: str = "", depth: int = 0) -> list[str]:
    """Those at the top, inside wrapping folders, and in the folders of splits."""
    names, files = tree.entries(folder)
    found = [join(folder, name) for name in files if name.lower().endswith(_TABLES)]
    for inner in (join(folder, name) for name in names if depth < _MAX_WRAPPERS):
        if len(names) == 1 or path_reading(inner.rpartition("/")[2]):
            found += _tables(tree, inner, depth + 1)
    return found


def _cuts_across(listed: Collection, plain: Collection) -> bool:
    """Whether the tables give one folder's images different labels, so that the folders cannot be the classes."""
    folder_of = {name: x for part in plain.splits.values() for name, x in zip(part.names, part.labels, strict=True)}
    seen = defaultdict(set)
    for part in listed.splits.values():
        for name, label in zip(part.names, part.labels, strict=True):
            if label is not None and folder_of.get(name):
                seen[folder_of[name]].add(label)
    return any(len(labels) > 1 for labels in seen.values())
