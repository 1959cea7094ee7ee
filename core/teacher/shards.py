"""One network's outputs for each image, by the image's id, in a folder that grows with the images.

A shard is a safetensors file with `ids`, (N, 16) bytes, and a tensor of N rows for each kind of output. It is written
whole or not at all, so a kill loses only the images since the last one. Its name is the hash of its content.
"""

import hashlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import load, save
from torch import Tensor

from stillroom.core.files import atomic
from stillroom.core.teacher.output_cache import SHARDS_FOLDER, cache_bytes, discard_damaged, make_room, mark_used

Row = dict[str, Tensor]


class Shards:
    def __init__(self, cache: Path, key: str, gigabytes: float) -> None:
        """`key` stands for all that the outputs depend on, and `gigabytes` limits the whole `cache`."""
        self._cache, self._folder, self._gigabytes = cache, cache / SHARDS_FOLDER / key, gigabytes

    def ids(self) -> set[bytes]:
        """The images that the shards list. It reads too little of them to notice all damage."""
        return {identity for _, ids in self._listed() for identity in ids}

    def read(self, wanted: Collection[bytes]) -> Iterator[tuple[bytes, Row]]:
        """The wanted rows that are stored undamaged. Only one shard is in memory at a time."""
        for path, ids in self._listed():
            places = [place for place, identity in enumerate(ids) if identity in wanted]
            if places and (tensors := _checked(path)):
                kinds = {kind: x[places] for kind, x in tensors.items() if kind != "ids"}
                yield from ((ids[place], {k: x[at] for k, x in kinds.items()}) for at, place in enumerate(places))
        make_room(self._cache, self._gigabytes)  # The limit may have been lowered.

    def write(self, rows: Mapping[bytes, Row]) -> None:
        """Stores them as one shard, unless that alone is more than the cache may hold."""
        ids = torch.tensor([list(identity) for identity in rows]).byte()
        content = save(stacked(list(rows.values())) | {"ids": ids})
        if len(content) <= cache_bytes(self._cache, self._gigabytes)[0]:
            make_room(self._cache, self._gigabytes, len(content))
            with atomic(self._folder / _file_name(content)) as scratch:
                scratch.write_bytes(content)

    def _listed(self) -> Iterator[tuple[Path, list[bytes]]]:
        for path in sorted(self._folder.glob("[!.]*.safetensors")):
            try:
                with safe_open(path, "pt") as file:
                    ids = [bytes(row) for row in file.get_tensor("ids").numpy()]
            except SafetensorError:
                discard_damaged(path)
            except OSError:  # Another process has made room.
                continue
            else:
                yield path, ids


def _file_name(content: bytes) -> str:
    return f"{hashlib.sha256(content).hexdigest()[:32]}.safetensors"


def _checked(path: Path) -> dict[str, Tensor] | None:
    """A shard's tensors, or None if it is damaged or gone."""
    with suppress(OSError):
        content = path.read_bytes()
        if path.name == _file_name(content):
            mark_used(path)
            return load(content)
        discard_damaged(path)
    return None


def stacked(rows: Sequence[Row]) -> dict[str, Tensor]:
    return {kind: torch.stack([row[kind] for row in rows]) for kind in rows[0]}
