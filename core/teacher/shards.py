"""One network's outputs for each image, by the image's id, in a folder that only grows.

A shard is a safetensors file with `ids`, (N, 16) bytes, and a tensor of N rows for each kind of output. It is written
whole or not at all, so a kill loses only the images since the last one.
"""

import hashlib
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from stillroom.core.files import atomic

SHARD_VERSION = 1
Row = dict[str, Tensor]


def read_rows(folder: Path, wanted: Collection[bytes]) -> dict[bytes, Row]:
    """Those that are stored. A shard that is damaged, or of another version, counts as missing."""
    rows: dict[bytes, Row] = {}
    for path in sorted(folder.glob("[!.]*.safetensors")):
        try:
            with safe_open(path, "pt") as file:
                if file.metadata() != {"version": str(SHARD_VERSION)}:
                    continue
                ids = [bytes(row) for row in file.get_tensor("ids").numpy()]
                if places := [place for place, identity in enumerate(ids) if identity in wanted]:
                    kinds = {kind: file.get_tensor(kind)[places] for kind in set(file.keys()) - {"ids"}}
                    rows |= {ids[place]: {k: x[at] for k, x in kinds.items()} for at, place in enumerate(places)}
        except (OSError, SafetensorError):
            continue
    return rows


def write_rows(folder: Path, rows: Mapping[bytes, Row]) -> None:
    ids = b"".join(rows)
    tensors = stacked(list(rows.values())) | {"ids": torch.tensor([list(identity) for identity in rows]).byte()}
    with atomic(folder / f"{hashlib.sha256(ids).hexdigest()[:16]}.safetensors") as scratch:
        scratch.write_bytes(save(tensors, {"version": str(SHARD_VERSION)}))


def stacked(rows: Sequence[Row]) -> dict[str, Tensor]:
    return {kind: torch.stack([row[kind] for row in rows]) for kind in rows[0]}
