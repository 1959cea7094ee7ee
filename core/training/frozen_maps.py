"""On a CPU, takes a student's frozen stages out of its step: their maps come from an int8 copy, or from the cache.

The student still runs its own `forward`. Its frozen layers get a batch of no images, and hooks put the maps in the
place of their outputs. That is tried first, and a network whose code does not allow it runs as usual.
"""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from stillroom.core.contracts.outputs import Outputs
from stillroom.core.files import digest
from stillroom.core.fingerprints import narrow_code_digest
from stillroom.core.models.network import Network
from stillroom.core.models.taps import evaluating
from stillroom.core.models.weights import weights_digest
from stillroom.core.teacher.backends import Backend, accurate_copy, convolution_work, worthwhile_backends
from stillroom.core.teacher.keys import architecture_digest
from stillroom.core.teacher.onnx_copy import OnnxCopy
from stillroom.core.teacher.output_cache import cache_bytes, read_checked, write_checked
from stillroom.core.training.freezing import FrozenLayers
from stillroom.core.training.job import Job


def _no_images(layer: nn.Module, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(x[:0] if isinstance(x, Tensor) else x for x in inputs)


def _from_maps(network: Network, layers: FrozenLayers, maps: Mapping[int, Tensor]) -> Outputs:
    with ExitStack() as hooks:
        for layer in layers.parts:
            hooks.enter_context(layer.register_forward_pre_hook(_no_images))
        for stage, x in maps.items():
            tap = network.module.get_submodule(network.taps.maps[stage].name)
            hooks.enter_context(tap.register_forward_hook(lambda *_, x=x: x, prepend=True))
        return network.forward_normalised(torch.empty(0, network.spec.channels, *network.spec.size))


def _needed_stages(network: Network, layers: FrozenLayers, frozen: int, are_maps_read: bool) -> range:
    """The fewest from whose maps the rest gives the network's own answer. Empty if none do."""
    with evaluating(network):
        wanted = network.features(network.probe(), range(frozen))
        for first in [0] if are_maps_read else reversed(range(frozen)):
            with suppress(Exception):  # The model's own code may raise anything.
                found = _from_maps(network, layers, dict(list(enumerate(wanted.maps))[first:frozen])).logits
                if found.shape == wanted.logits.shape and torch.allclose(found, wanted.logits, atol=1e-4):
                    return range(first, frozen)
    return range(0)


class FrozenMaps:
    """A trial uses it for every image, and stores the maps for the trials after it.

    Any other training uses it only to learn, and is scored as it will be exported.
    """

    def __init__(
        self, network: Network, layers: FrozenLayers, job: Job, stages: range, forms: Sequence[Backend]
    ) -> None:
        self._network, self._layers, self._job, self._stages, self._forms = network, layers, job, stages, forms

    @classmethod
    def of(cls, networks: Sequence[Network], layers: FrozenLayers, job: Job, are_maps_read: bool) -> list["FrozenMaps"]:
        """For one student at each of its input sizes, the training's first. Empty where there is nothing to gain."""
        first, settings = networks[0], job.runtime
        if not layers.parts or settings.compile == "on" or not first.probe().is_cpu:
            return []
        with evaluating(first):
            work = convolution_work(first) * job.images * job.full_epochs
        if not (forms := worthwhile_backends(settings, work, in_float=True)):
            return []
        stages = _needed_stages(first, layers, job.settings.freeze or 0, are_maps_read)
        used = dict.fromkeys(networks if job.is_trial else [first]) if stages else ()
        return [cls(network, layers, job, stages, forms) for network in used]

    @contextmanager
    def in_use(self) -> Iterator[None]:
        vars(self._network)["forward"] = self._forward
        try:
            yield
        finally:
            del vars(self._network)["forward"]

    def _forward(self, view: Tensor) -> Outputs:
        network = self._network
        if not (network.training or self._job.is_trial) or (maps := self._maps(view)) is None:
            return type(network).forward(network, view)
        dtype = torch.get_autocast_dtype("cpu") if torch.is_autocast_enabled("cpu") else torch.float32
        given = (x.permute(0, 3, 1, 2).to(dtype).contiguous(memory_format=network.memory_format) for x in maps)
        return _from_maps(network, self._layers, dict(zip(self._stages, given, strict=True)))

    @cached_property
    def _copy(self) -> OnnxCopy | None:
        with torch.autocast("cpu", enabled=False):
            folded = self._layers.copy.with_size(self._network.spec.size)
            return accurate_copy(folded.eval(), self._forms, self._job.data, self._stages) if folded else None

    def _computed(self, view: Tensor) -> list[Tensor] | None:
        """In bf16 as they are stored, or the cache would matter."""
        if self._copy is None:
            return None
        maps = self._copy(view, self._stages).maps
        return [maps[stage].permute(0, 2, 3, 1).bfloat16() for stage in self._stages]

    @cached_property
    def _folder(self) -> Path | None:
        job, mode = self._job, self._job.runtime.teacher_cache
        if not (job.cache and job.data.digest and (mode == "on" or (mode == "auto" and job.is_trial))):
            return None
        limit, held = cache_bytes(job.cache, job.runtime.cache_gb)
        self._room = limit - held
        weights = weights_digest(nn.ModuleList(self._layers.parts))
        code = architecture_digest(self._network), narrow_code_digest(FrozenMaps, OnnxCopy, accurate_copy)
        return job.cache / digest([code, weights, self._network.spec, job.data.digest, self._forms])

    def _maps(self, view: Tensor) -> list[Tensor] | None:
        """Channels last. A batch is stored under the hash of its pixels."""
        if self._folder is None:
            return self._computed(view)
        name = hashlib.sha256(view.permute(0, 2, 3, 1).contiguous().numpy().data).hexdigest()[:32]
        paths = [self._folder / f"{stage}.map-{name}.npy" for stage in self._stages]
        stored = [array for array in map(read_checked, paths) if array is not None]
        if len(stored) == len(paths):
            return [torch.tensor(array).view(torch.bfloat16) for array in stored]
        maps = self._computed(view)
        self._room -= sum(x.nbytes for x in maps or ())
        for path, x in zip(paths, maps if maps and self._room > 0 else (), strict=False):
            with write_checked(path, tuple(x.shape), "<i2") as write:
                write(x.contiguous().view(torch.uint8).numpy().data)
        return maps
