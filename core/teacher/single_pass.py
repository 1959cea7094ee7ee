"""Runs a frozen network once on each original image, and never again on an image that it has seen."""

import itertools
import logging
import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from stillroom.core import cores, timer
from stillroom.core.compute.large_tensors import large_tensor
from stillroom.core.compute.runtime import Runtime
from stillroom.core.config.settings import RuntimeSettings
from stillroom.core.contracts.dataset import RawImage
from stillroom.core.contracts.outputs import Outputs
from stillroom.core.contracts.task import Task
from stillroom.core.data.colour import luminance
from stillroom.core.data.decode import BadImageError, PixelRange, decode_with_id, to_grey, upright_size
from stillroom.core.data.decoding_threads import decoded_batches
from stillroom.core.data.store import Split
from stillroom.core.data.transfer import to_view
from stillroom.core.errors import StillroomError
from stillroom.core.files import digest
from stillroom.core.fingerprints import narrow_code_digest
from stillroom.core.models.inputs import with_longer_side
from stillroom.core.models.network import Network
from stillroom.core.models.weights import weights_digest
from stillroom.core.teacher.crops import crops_of
from stillroom.core.teacher.int8_encoder import Int8Encoder
from stillroom.core.teacher.int8_linear import int8_layers
from stillroom.core.teacher.keys import architecture_digest
from stillroom.core.teacher.shards import Row, Shards, stacked

log = logging.getLogger(__name__)

_SHARD_SECONDS, _SHARD_BYTES = 20, 32 << 20
"""A shard is written once it has taken this long, or has grown this large."""
_PROGRESS_SECONDS, _ROWS_AT_ONCE = 20, 1024
_LEAST_INT8_ERROR, _LARGEST_INT8_ERROR = 1e-5, 0.15
"""With no error to speak of, none of the layers saw tokens."""
_STILL_WARMING = 0.9
"""A timing is repeated while it takes under this share of the one before."""
SMALLEST_SAMPLE = 32
"""However little time there is, a sample has this many images."""
_CHANGED = "data.source: its images have changed since they were read. Read them again: stillroom stage data"


@dataclass(frozen=True)
class ImageSource:
    originals: Callable[[str], Iterable[tuple[int, RawImage]]] | None = None
    """Given a split's name, each row with its image. Without this, the store's copies are used."""
    cache: Path | None = None
    cache_gb: float = RuntimeSettings().cache_gb


class SinglePass:
    def __init__(self, network: Network, runtime: Runtime, source: ImageSource, task: Task, crops: int = 1) -> None:
        self.network, self._runtime, self._source, self.crops = network.eval(), runtime, source, crops
        self._compress = task.teacher_outputs.compress
        self._held: dict[str, dict[bytes, Row]] = {}
        self.head = self._linear_head()
        """The linear layer that alone makes the logits, if there is one. Then only embeddings are stored."""

    def _linear_head(self) -> nn.Linear | None:
        if not isinstance(layer := self.network.classifier, nn.Linear):
            return None
        with torch.no_grad():
            found = self.network.features(self.network.probe())
            made = layer(found.embedding)
        return layer if made.shape == found.logits.shape and torch.allclose(made, found.logits, atol=1e-4) else None

    @cached_property
    def _digest(self) -> str:
        """A hash of the network and of the code that feeds it.

        It leaves the head out, so that other labels and other classes find the same embeddings.
        """
        network, code = self.network, list[Any]([SinglePass, decode_with_id, to_view, luminance, self._compress])
        code += [Int8Encoder, int8_layers, crops_of]
        head = network.taps.classifier if self.head else network.frozen_head
        with _left_out(network.module, head) if head else nullcontext():
            made_of = [weights_digest(network.module), architecture_digest(network)]
        return digest([made_of, None if head else network.info.assembly, narrow_code_digest(*code)])

    @cached_property
    def _int8(self) -> Int8Encoder | None:
        """None if it moves the embedding far. That is judged on fixed images, so the user's make no difference."""
        network = self.network
        if not (layers := int8_layers(network.module) if self._runtime.int8_products else {}):
            return None
        with torch.no_grad():
            features = self._features(network, network.probe())
        kind = "map" if "map" in features else "embedding"
        if (wanted := features.get(kind)) is None:
            return None
        found = (encoder := Int8Encoder(network, layers))(self._features, network.probe())[kind]
        error = float((found - wanted).float().norm() / wanted.float().norm())
        is_close = _LEAST_INT8_ERROR < error <= _LARGEST_INT8_ERROR
        verb = "run" if is_close else "do not run"
        log.info(
            "%s: its linear layers %s in int8, which moves its outputs by %.0f%%.", network.where, verb, 100 * error
        )
        return encoder if is_close else None

    def _stored(self, split: Split, size: tuple[int, int] | None = None) -> Shards | None:
        if split.ids is None or self._source.cache is None:
            return None
        spec = replace(self.network.spec, size=size or self.network.spec.size)
        seen = self._framing(spec.size) if self._source.originals else split.images.shape[1:]
        shown = [spec, seen, self._pixel_range, split.images.shape[3], self.crops]
        key = digest([self._digest, shown, self._runtime.asked_for])
        return Shards(self._source.cache, key, self._source.cache_gb)

    def _framing(self, size: tuple[int, int]) -> tuple[tuple[int, int], bool]:
        """The size that a file is decoded at, and whether it is stretched to that."""
        framing = self.network.info.framing
        height, width = framing.get("stored_size") or size
        return (height, width), bool(framing.get("stretch"))

    @property
    def _pixel_range(self) -> PixelRange | None:
        return self.network.info.framing.get("pixel_range")

    def missing(self, split: Split, size: tuple[int, int] | None = None) -> int:
        """How many of the images it would have to run on, at its own input size or at `size`."""
        ids, shards = set(_ids(split)), self._stored(split, size)
        return len(ids - shards.ids() if shards else ids)

    def outputs(self, split: Split) -> Outputs:
        return self.sample(split, math.inf)[1]

    def sample(self, split: Split, end: float) -> tuple[np.ndarray, Outputs]:
        """Return the places and the outputs of the images that are stored, or can be run by `end`, a `timer.now()`."""
        places_of = defaultdict(list)
        for place, identity in enumerate(_ids(split)):
            places_of[identity].append(place)
        found: Row = {}
        is_found = np.zeros(len(split), bool)
        for identity, row in self.rows(split) if end == math.inf else self._rows_until(split, end):
            decoded = self.network.decode(row, self._compress)
            found = found or {kind: self.allocate((len(split), *x.shape), x.dtype) for kind, x in decoded.items()}
            for place in places_of[identity]:
                is_found[place] = True
                for kind, x in decoded.items():
                    found[kind][place] = x
        places = np.flatnonzero(is_found)
        if not is_found.all():
            found = {kind: x[places] for kind, x in found.items()}
        logits = self._logits(self.head, found["embedding"]) if self.head else found["logits"]
        return places, Outputs(logits, found["embedding"], (found["map"],) if "map" in found else ())

    def allocate(self, shape: Sequence[int], dtype: torch.dtype = torch.float32) -> Tensor:
        """Return a tensor to be filled. A large one lies on the disk, beside the stored outputs."""
        return large_tensor(shape, dtype, self._source.cache)

    @torch.no_grad()
    def _logits(self, head: nn.Linear, embeddings: Tensor) -> Tensor:
        logits = self.allocate((len(embeddings), head.out_features))
        for target, block in zip(logits.split(_ROWS_AT_ONCE), embeddings.split(_ROWS_AT_ONCE), strict=True):
            target.copy_(head(block))
        return logits

    def _rows_until(self, split: Split, end: float) -> Iterator[tuple[bytes, Row]]:
        """New images are taken at random. Each round takes half of those that fit, in case the machine slows down."""
        ids, shards = _ids(split), self._stored(split)
        stored = shards.ids() if shards else set()
        yield from self.rows(split, [place for place, identity in enumerate(ids) if identity in stored])
        waiting = [place for place in np.random.default_rng(0).permutation(len(ids)) if ids[place] not in stored]
        count = max(self._batch_size, SMALLEST_SAMPLE)
        while waiting and count >= self._batch_size:
            watch = timer.Stopwatch()
            yield from self.rows(split, waiting[:count])
            waiting = waiting[count:]
            count = int(count * (end - timer.now()) / max(watch.seconds(), 1e-3) / 2)

    def features(self, split: Split, places: Sequence[int]) -> Row:
        """Of some images, before any head. They are not run again, even where nothing is stored."""
        held, ids = dict(self.rows(split, places)), _ids(split)
        self._held = {split.name: held}
        return stacked([held[ids[place]] for place in places])

    def rows(self, split: Split, places: Sequence[int] | None = None) -> Iterator[tuple[bytes, Row]]:
        """Of all images, or those at `places`, in any order. Those that are not stored are run, and then stored."""
        ids, shards = _ids(split), self._stored(split)
        wanted = {ids[place]: place for place in (range(len(ids)) if places is None else places)}
        held, count = self._held.get(split.name, {}).items(), len(wanted)
        for identity, row in itertools.chain(held, shards.read(wanted) if shards else ()):
            if wanted.pop(identity, None) is not None:
                yield identity, row
        if wanted:
            stored = f"; {count - len(wanted):,} more are stored already" * (count > len(wanted))
            log.info("%s: running on %s %s images%s.", self.network.where, f"{len(wanted):,}", split.name, stored)
            for shard in self._shards(split, ids, set(wanted.values())):
                if shards:
                    shards.write(shard)
                for identity, row in shard.items():
                    del wanted[identity]
                    yield identity, row
        if wanted:
            raise StillroomError(_CHANGED)

    def image_seconds(self, split: Split) -> float:
        """From a few of the store's copies. The first runs also pay for fresh memory, which can double their time."""
        self.network.place(self._runtime.device)
        pixels, times = split.images[np.arange(min(len(split), self._batch_size))], list[float]()
        while len(times) < 2 or times[-1] < _STILL_WARMING * times[-2]:
            started = time.perf_counter()
            self._run(pixels)
            times.append((time.perf_counter() - started) / len(pixels))
        self.network.release()
        return min(times)

    @property
    def _batch_size(self) -> int:
        usual = len(next(self._runtime.chunks(1 << 20, self.network)))
        return torch.get_num_threads() * (usual // 2) if self._int8 else usual

    def _shards(self, split: Split, ids: list[bytes], places: set[int]) -> Iterator[dict[bytes, Row]]:
        shard: dict[bytes, Row] = {}
        done = shard_bytes = 0
        started = written = told = time.monotonic()
        self.network.place(self._runtime.device)
        try:
            for batch, pixels in self._batches(split, ids, places):
                cores.pace()
                found = self._run(pixels)
                shard |= {ids[place]: {kind: x[at] for kind, x in found.items()} for at, place in enumerate(batch)}
                done += len(batch)
                shard_bytes += sum(x.nbytes for x in found.values())
                if done == len(places):
                    break
                if time.monotonic() - written > _SHARD_SECONDS or shard_bytes > _SHARD_BYTES:
                    yield shard
                    shard, shard_bytes, written = {}, 0, time.monotonic()
                if time.monotonic() - told > _PROGRESS_SECONDS:
                    told = time.monotonic()
                    left = (told - started) * (len(places) / done - 1) / 60
                    log.info("%s: %d of %d images, %.1f minutes left", self.network.where, done, len(places), left)
        finally:
            self.network.release()
        if shard:
            yield shard

    def _features(self, network: Network, view: Tensor) -> Row:
        found = network.encode(view, self._compress)
        return {"embedding": found["embedding"]} if self.head else found

    def _run(self, pixels: np.ndarray) -> Row:
        rows = [self._run_on(view) for view in crops_of(to_view(pixels, self._runtime.device), self.crops)]
        return rows[0] if len(rows) == 1 else {kind: x.mean(0) for kind, x in stacked(rows).items()}

    def _run_on(self, view: Tensor) -> Row:
        if self._int8:  # Beside int8 products, the other layers are quicker in fp32.
            found = self._int8(self._features, view)
        else:
            with torch.no_grad(), self._runtime.autocast():
                found = self._features(self.network, view)
        if not all(x.isfinite().all() for x in found.values()):
            raise StillroomError(
                f"{self.network.where}: its outputs are not finite. Its weights may be damaged, or it may need "
                "runtime.precision: fp32."
            )
        return {kind: x.cpu() for kind, x in found.items()}

    def _batches(self, split: Split, ids: list[bytes], places: set[int]) -> Iterator[tuple[list[int], np.ndarray]]:
        """Rows with their pixels. The next batch is decoded while this one runs."""
        count, (size, stretch) = self._batch_size, self._framing(self.network.spec.size)
        if self._source.originals is None or split.ids is None:
            for rows in np.array_split(sorted(places), -(-len(places) // count)):
                yield rows.tolist(), split.images[rows]
            return
        keeps_proportions = self.network.pads_images

        def decoded(item: tuple[int, RawImage]) -> np.ndarray:
            try:
                own = with_longer_side(upright_size(item[1]), max(size)) if keeps_proportions else size
                pixels, identity = decode_with_id(item[1], own, stretch, self._pixel_range)
            except BadImageError:
                raise StillroomError(_CHANGED) from None
            if identity != ids[item[0]]:
                raise StillroomError(_CHANGED)
            return to_grey(pixels) if split.images.shape[3] == 1 else pixels

        pending = (item for item in self._source.originals(split.name) if item[0] in places)
        for batch in decoded_batches(decoded, pending, 1 if keeps_proportions else count):
            yield [place for (place, _), _ in batch], np.stack([pixels for _, pixels in batch])


@contextmanager
def _left_out(module: nn.Module, name: str) -> Iterator[None]:
    own = module.get_submodule(name)
    module.set_submodule(name, nn.Identity())
    try:
        yield
    finally:
        module.set_submodule(name, own)


def _ids(split: Split) -> list[bytes]:
    """Places stand in for the ids that a Dataset's images lack."""
    return [bytes(row) for row in (np.arange(len(split))[:, None] if split.ids is None else split.ids)]
