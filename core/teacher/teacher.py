"""A frozen teacher: made fast, checked against the data, and never changed by training."""

import copy
from collections import Counter
from contextlib import ExitStack
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.fusion import fuse_conv_bn_eval

from stillroom.core.compute.runtime import Runtime, reducer
from stillroom.core.contracts.outputs import Outputs
from stillroom.core.contracts.task import Task
from stillroom.core.data.store import Data
from stillroom.core.errors import StillroomError
from stillroom.core.files import digest
from stillroom.core.models.network import Network
from stillroom.core.models.weights import weights_digest
from stillroom.core.teacher.backends import Backend, accurate_copy, convolution_work
from stillroom.core.teacher.onnx_copy import OnnxCopy

CHECKED_IMAGES = 1000
_TIMM_LAYERS = ("Conv2dSame", "BatchNormAct2d")
"""They differ from torch's only by their padding and by an activation, `act`."""


class Teacher:
    """Takes `network` over: pass a copy of a module that someone else owns."""

    def __init__(self, network: Network, runtime: Runtime, weight: float = 1) -> None:
        self.weight, self.runtime = weight, runtime
        self.digest = digest([weights_digest(network.module), network.spec, network.taps, str(runtime)])
        self._network = network.cpu().float().eval().requires_grad_(False)
        self.shapes, self.classifier, self.names = network.shapes, _classifier_of(network), network.names
        self._samples: dict[int, tuple[Data, Outputs]] = {}
        self._copies: dict[tuple[int, tuple[Backend, ...]], tuple[Data, OnnxCopy | None]] = {}

    @cached_property
    def network(self) -> Network:
        network = fold_batch_norm(self._network)
        network.place(self.runtime.device)
        return network

    def unfolded(self) -> Network:
        """A trainable copy on the CPU, with its BatchNorm layers."""
        return copy.deepcopy(self._network).requires_grad_(True)

    @cached_property
    def work(self) -> int:
        return 0 if self._network.program else convolution_work(self.network)

    def copy_in(self, forms: tuple[Backend, ...], data: Data) -> OnnxCopy | None:
        if self._network.program or not forms:
            return None
        if (key := (id(data), forms)) not in self._copies:
            self._copies[key] = data, accurate_copy(self.network, forms, data)
        return self._copies[key][1]

    def sample(self, data: Data, task: Task | None = None) -> Outputs:
        """Logits, as `task` keeps them, and embeddings of the first validation images, which are shuffled."""
        if id(data) not in self._samples:
            count = min(len(data.validation), CHECKED_IMAGES)
            with self.network.tapped():
                kept = reducer(task, data.validation) if task else None
                outputs = self.runtime.infer(self.network, data.validation.images, count, True, kept)
            self._samples[id(data)] = data, outputs
        return self._samples[id(data)][1]

    def doubts(self, data: Data, task: Task) -> list[str]:
        """Warnings about a teacher that seems not to know this data."""
        outputs = self.sample(data, task).apply(Tensor.cpu)
        if not outputs.logits.isfinite().all():
            raise StillroomError(f"{self.network.where}: its logits are not finite. Its weights may be damaged.")
        if not data.validation.labeled:
            return [*self._network.doubts]
        labels = torch.from_numpy(data.validation.labels[: len(outputs.logits)])
        return [*self._network.doubts, *task.doubts(outputs, labels)]


def _classifier_of(network: Network) -> nn.Module | None:
    """The layer from its embedding to its logits, which are two where the model gives one score."""
    layer = network.classifier
    if not (network.survey.reading.is_binary and isinstance(layer, nn.Linear)):
        return layer
    pair = copy.deepcopy(layer)
    pair.out_features = 2
    for name, value in layer.named_parameters():
        setattr(pair, name, nn.Parameter(torch.cat([torch.zeros_like(value), value]), requires_grad=False))
    return pair


def fold_batch_norm(network: Network) -> Network:
    """A copy with each BatchNorm merged into the convolution before it, if that changes no output."""
    folded = copy.deepcopy(network)
    names = {layer: name for name, layer in folded.module.named_modules()}
    made_by: dict[int, tuple[Any, Tensor]] = {}
    pairs: list[tuple[Any, Any]] = []
    runs: Counter[nn.Module] = Counter()

    def watch(layer: nn.Module, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        runs[layer] += 1
        if isinstance(layer, nn.Conv2d):
            made_by[id(output)] = layer, output
        elif id(inputs[0]) in made_by and layer.running_var is not None:
            pairs.append((made_by.pop(id(inputs[0]))[0], layer))

    with ExitStack() as hooks:
        for layer in names:
            if type(layer) in (nn.Conv2d, nn.BatchNorm2d) or type(layer).__name__ in _TIMM_LAYERS:
                hooks.enter_context(layer.register_forward_hook(watch))
        expected = _everything(folded)
    for convolution, norm in pairs:
        if runs[convolution] == runs[norm] == 1:
            folded.module.set_submodule(names[convolution], fuse_conv_bn_eval(convolution, norm))
            folded.module.set_submodule(names[norm], getattr(norm, "act", nn.Identity()))
    # A skip connection or a tap may read the convolution's output before it is normalised.
    same = all(
        (found - wanted).abs().max() <= 1e-4 * wanted.abs().max()
        for found, wanted in zip(_everything(folded), expected, strict=True)
    )
    return folded if same else copy.deepcopy(network)


def _everything(network: Network) -> list[Tensor]:
    with network.tapped(range(len(network.taps.maps))), torch.no_grad():
        outputs = network(network.probe())
    return [outputs.logits, *outputs.maps]
