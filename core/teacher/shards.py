"""One network's outputs for each image, by the image's id, in a folder that only grows.

A shard is a safetensors file with `ids`, (N, 16) bytes, and a tensor of N rows for each kind of output. It is written
whole or not at all, so a kill loses only the images since the last one.
"""

import hashlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from stillroom.core.files import atomic

SHARD_VERSION = 1
Row = dict[str, Tensor]


def _shards(folder: Path) -> Iterator[tuple[Any, list[bytes]]]:
    """Each open file with its ids. One that is damaged, or of another version, counts as missing."""
    for path in sorted(folder.glob("[!.]*.safetensors")):
        with suppress(OSError, SafetensorError), safe_open(path, "pt") as file:
            if file.metadata() == {"version": str(SHARD_VERSION)}:
                yield file, [bytes(row) for row in file.get_tensor("ids").numpy()]


def stored_ids(folder: Path) -> set[bytes]:
    return {identity for _, ids in _shards(folder) for identity in ids}


def read_rows(folder: Path, wanted: Collection[bytes]) -> Iterator[tuple[bytes, Row]]:
    """Those that are stored. Only one shard is in memory at a time."""
    for file, ids in _shards(folder):
        if places := [place for place, identity in enumerate(ids) if identity in wanted]:
            kinds = {kind: file.get_tensor(kind)[places] for kind in set(file.keys()) - {"ids"}}
            yield from ((ids[place], {k: x[at] for k, x in kinds.items()}) for at, place in enumerate(places))


def write_rows(folder: Path, rows: Mapping[bytes, Row]) -> None:
    ids = b"".join(rows)
    tensors = stacked(list(rows.values())) | {"ids": torch.tensor([list(identity) for identity in rows]).byte()}
    with atomic(folder / f"{hashlib.sha256(ids).hexdigest()[:16]}.safetensors") as scratch:
        scratch.write_bytes(save(tensors, {"version": str(SHARD_VERSION)}))


def stacked(rows: Sequence[Row]) -> dict[str, Tensor]:
    return {kind: torch.stack([row[kind] for row in rows]) for kind in rows[0]}
