"""Gives the loop a network's outputs on each view: computed now, or from files that runs share."""

import math
from collections.abc import Collection, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from stillroom.core.compute.pooling import pooled
from stillroom.core.compute.processes import Runner, spread
from stillroom.core.compute.runtime import Runtime
from stillroom.core.contracts.labels import Views
from stillroom.core.contracts.outputs import Outputs, Shapes
from stillroom.core.data.augment import Augmenter
from stillroom.core.data.colour import luminance
from stillroom.core.data.store import Data
from stillroom.core.data.transfer import gathered, sent
from stillroom.core.errors import StillroomError
from stillroom.core.files import digest
from stillroom.core.fingerprints import narrow_code_digest
from stillroom.core.models.network import Network
from stillroom.core.teacher.backends import Backend, allowed_backends, worthwhile_backends
from stillroom.core.teacher.onnx_copy import OnnxCopy
from stillroom.core.teacher.output_cache import cache_bytes, make_room, read_checked, shard_bytes, write_checked
from stillroom.core.teacher.teacher import Feed, Run

_NUMPY_KINDS = {torch.float32: "<f4", torch.bfloat16: "<i2"}


class RunnableTeacher(Protocol):
    """This is what a feed needs of a live teacher."""

    runtime: Runtime

    @property
    def network(self) -> Network: ...

    @property
    def shapes(self) -> Shapes: ...

    @property
    def digest(self) -> str: ...

    @property
    def work(self) -> int: ...

    def copy_in(self, forms: tuple[Backend, ...], data: Data) -> OnnxCopy | None: ...


class LiveFeed(Feed):
    def __init__(
        self,
        teacher: RunnableTeacher,
        stages: Mapping[int, tuple[int, int]],
        embedding: bool,
        views: Augmenter,
        run: Run,
    ) -> None:
        self._teacher, self._stages, self._views = teacher, stages, views
        shapes, settings, self._data = teacher.shapes, run.runtime, run.data
        self._forms = allowed_backends(settings) and worthwhile_backends(
            settings, teacher.work * views.count * run.full_epochs
        )
        self._fields: dict[str, tuple[int, ...]] = {"logits": shapes.logits}
        self._names = {stage: f"map{stage}-{height}x{width}" for stage, (height, width) in stages.items()}
        self._fields |= {name: (*stages[stage], shapes.maps[stage][0]) for stage, name in self._names.items()}
        self._gigabytes = settings.cache_gb
        limit = 0
        if run.cache and not run.is_spread:
            limit = max(0, cache_bytes(run.cache, settings.cache_gb)[0] - shard_bytes(run.cache))
        self._uncached: Runner = self._live if not run.is_spread else spread(self._live, learns=False)
        distinct = len({views.view_number(epoch) for epoch in range(run.epochs)})
        room = limit // (views.count * distinct * run.teachers)
        # Embeddings are small beside the time that they take, and the next recipe may want them.
        if shapes.embedding:
            self._fields["embedding"] = (shapes.embedding,)
            if not embedding and self._row_bytes(self._fields) > room:
                del self._fields["embedding"]
        width, self._folder = self._row_bytes(self._fields), None
        # Where not all epochs fit, the first are stored: every trial of a search goes through those.
        self._stored = distinct if width <= room else distinct * room // width * (settings.teacher_cache == "auto")
        if settings.teacher_cache != "off" and run.cache and run.data.digest and self._stored:
            code = narrow_code_digest(LiveFeed, Augmenter, luminance, sent, pooled, OnnxCopy)
            seen = [run.data.digest, views.count, views.settings, views.seed]
            self._folder = run.cache / digest([code, teacher.digest, seen, self._forms])
            self.disk_bytes = self._stored * views.count * width
        elif settings.teacher_cache == "on" and not run.is_spread:
            needed = views.count * distinct * width / 1e9
            raise StillroomError(
                f"runtime.teacher_cache: this recipe's teacher outputs need stored images and {needed:.2f} GB. "
                f"runtime.cache_gb and the free disk allow {limit / 1e9:.2f}. "
                "Make room, set runtime.views, or use `auto`."
            )
        self._open: tuple[int, dict[str, np.ndarray]] = (-1, {})

    def begin(self, epoch: int) -> None:
        """Open the epoch's stored outputs, which are made now if they are missing."""
        number = self._views.view_number(epoch)
        if self._open[0] != number:
            self._open = number, self._load(self._folder, number) if self._folder and number < self._stored else {}

    def fetch(self, indices: np.ndarray) -> dict[str, Tensor]:
        """Empty unless the epoch's outputs are stored."""
        return {name: gathered(array, indices, self._views.device) for name, array in self._open[1].items()}

    def __call__(self, fetched: Mapping[str, Tensor], views: Views) -> Outputs:
        view = views.images
        if not fetched:
            return self._uncached(view).apply(Tensor.float)
        rows = {name: sent(values, view.device).view(self._dtype(name)).float() for name, values in fetched.items()}
        nothing = view.new_empty(0)
        maps = [
            rows[self._names[stage]].permute(0, 3, 1, 2) if stage in self._stages else nothing
            for stage in range(len(self._teacher.shapes.maps))
        ]
        return Outputs(rows["logits"], rows.get("embedding", nothing), tuple(maps))

    def _dtype(self, name: str) -> torch.dtype:
        """Maps are nearly all of the bytes, so they are rounded to bf16: live as well, or the cache would matter."""
        return (
            torch.bfloat16 if self._teacher.runtime.half is torch.bfloat16 or name.startswith("map") else torch.float32
        )

    def _row_bytes(self, names: Collection[str]) -> int:
        return sum(self._dtype(name).itemsize * math.prod(self._fields[name]) for name in names)

    def _live(self, view: Tensor) -> Outputs:
        network = self._teacher.network
        if copy := self._teacher.copy_in(self._forms, self._data):
            outputs = copy(view, self._stages)
        else:
            with network.tapped(self._stages), torch.no_grad(), self._teacher.runtime.autocast():
                outputs = network(view)
        flat, maps = (
            self._dtype("logits"),
            tuple(
                (pooled(x, self._stages[stage]) if stage in self._stages else x).to(self._dtype("map"))
                for stage, x in enumerate(outputs.maps)
            ),
        )
        return Outputs(outputs.logits.to(flat), outputs.embedding.to(flat), maps)

    def _load(self, folder: Path, number: int) -> dict[str, np.ndarray]:
        paths = {name: folder / f"{number}.{name}.npy" for name in self._fields}
        arrays = {name: array for name, path in paths.items() if (array := read_checked(path)) is not None}
        if missing := {name: path for name, path in paths.items() if name not in arrays}:
            make_room(folder.parent, self._gigabytes, self._views.count * self._row_bytes(missing))
            self._fill(number, missing)
            arrays |= {name: np.load(path, mmap_mode="r") for name, path in missing.items()}
        return arrays

    def _fill(self, number: int, paths: dict[str, Path]) -> None:
        """One whole epoch in index order, so that the values do not depend on which run got here first."""
        with ExitStack() as stack:
            writers = {
                name: stack.enter_context(
                    write_checked(path, (self._views.count, *self._fields[name]), _NUMPY_KINDS[self._dtype(name)])
                )
                for name, path in paths.items()
            }
            for indices in self._teacher.runtime.chunks(self._views.count, self._teacher.network):
                outputs = self._live(self._views(number, indices).images)
                parts = {"logits": outputs.logits, "embedding": outputs.embedding}
                parts |= {self._names[stage]: outputs.maps[stage].permute(0, 2, 3, 1) for stage in self._stages}
                for name, write in writers.items():
                    write(parts[name].contiguous().view(torch.uint8).cpu().numpy().data)
