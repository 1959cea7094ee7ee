"""A frozen network that teaches by running on each view."""

import copy
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.fusion import fuse_conv_bn_eval

from stillroom.core.compute.runtime import Kept, Runtime
from stillroom.core.config.settings import RuntimeSettings
from stillroom.core.contracts.outputs import Outputs, Shapes
from stillroom.core.data.augment import Augmenter
from stillroom.core.data.store import Data, Split
from stillroom.core.files import digest
from stillroom.core.fingerprints import fingerprint
from stillroom.core.models.network import Network
from stillroom.core.models.weights import weights_digest
from stillroom.core.teacher.backends import Backend, accurate_copy, convolution_work
from stillroom.core.teacher.feed import LiveFeed
from stillroom.core.teacher.keys import architecture_digest
from stillroom.core.teacher.onnx_copy import OnnxCopy
from stillroom.core.teacher.teacher import Feed, Run, Teacher

_TIMM_LAYERS = ("Conv2dSame", "BatchNormAct2d")
"""They differ from torch's only by their padding and by an activation, `act`."""


class LiveTeacher(Teacher):
    def __init__(self, source: Network | Callable[[], Network], runtime: RuntimeSettings, weight: float = 1) -> None:
        """`source` is a network, which is taken over, or a function that loads one when it is first needed."""
        super().__init__(weight)
        self._source, self._settings = source, RuntimeSettings(device=runtime.device, precision=runtime.precision)
        self.runtime = Runtime.choose(runtime)
        self._copies: dict[tuple[int, tuple[Backend, ...]], tuple[Data, OnnxCopy | None]] = {}

    def key_parts(self) -> Any:
        return self._source, self._settings, self.weight

    def __reduce__(self) -> Any:
        return LiveTeacher, self.key_parts()

    @cached_property
    def digest(self) -> str:
        """Of all that its outputs depend on."""
        source = self._source
        if not isinstance(source, Network):
            return fingerprint([source, str(self.runtime)])
        made_of = [weights_digest(source.module), architecture_digest(source), source.spec, source.taps]
        return digest([made_of, str(self.runtime)])

    @cached_property
    def _network(self) -> Network:
        network = self._source if isinstance(self._source, Network) else self._source()
        return network.cpu().float().eval().requires_grad_(False)

    @property
    def shapes(self) -> Shapes:
        return self._network.shapes

    @property
    def can_be_pruned(self) -> bool:
        return self._network.can_be_pruned

    @property
    def names(self) -> tuple[str, ...]:
        return self._network.info.names

    @cached_property
    def classifier(self) -> nn.Module | None:
        """It gives two logits where the model gives one score."""
        layer = self._network.classifier
        if not (self._network.is_binary and isinstance(layer, nn.Linear)):
            return layer
        pair = copy.deepcopy(layer)
        pair.out_features = 2
        for name, value in layer.named_parameters():
            setattr(pair, name, nn.Parameter(torch.cat([torch.zeros_like(value), value]), requires_grad=False))
        return pair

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
        return 0 if self._network.inference_model else convolution_work(self.network)

    def copy_in(self, forms: tuple[Backend, ...], data: Data) -> OnnxCopy | None:
        if self._network.inference_model or not forms:
            return None
        if (key := (id(data), forms)) not in self._copies:
            self._copies[key] = data, accurate_copy(self.network, forms, data)
        return self._copies[key][1]

    def feed(self, stages: Mapping[int, tuple[int, int]], embedding: bool, views: Augmenter, run: Run) -> Feed:
        return LiveFeed(self, stages, embedding, views, run)

    def outputs(self, split: Split, count: int, embeddings: bool = False, kept: Kept | None = None) -> Outputs:
        with self.network.tapped():
            return self.runtime.infer(self.network, split.images, count, embeddings, kept)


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
