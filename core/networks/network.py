"""A classifier together with its input convention and the places where its inner layers are read."""

from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from stillroom.core.config.model_settings import TapSettings
from stillroom.core.contracts.outputs import Outputs, Shapes
from stillroom.core.errors import StillroomError
from stillroom.core.networks.inputs import InputSpec, Preprocess
from stillroom.core.networks.strided import StridedConvolution
from stillroom.core.networks.taps import evaluating, find_taps, first_tensor
from stillroom.core.networks.winograd import FastConvolution


class Network(nn.Module):
    """Takes views in 0..1 and returns `Outputs`. `module` carries hooks only inside `tapped`."""

    def __init__(self, module: nn.Module, spec: InputSpec, taps: TapSettings, where: str) -> None:
        super().__init__()
        self.module, self.spec, self.where = module, spec, where
        self.preprocess = Preprocess(spec)
        self.memory_format = torch.contiguous_format
        self._chosen = taps
        self._seen: dict[str, Tensor] = {}
        self._stand_ins: list[FastConvolution | StridedConvolution] = []
        self.taps = find_taps(module, self.probe(), taps, where)

    @property
    def shapes(self) -> Shapes:
        return Shapes(self.taps.classes, self.taps.embedding, tuple(tap.shape for tap in self.taps.maps))

    @property
    def classifier(self) -> nn.Module | None:
        return None if self.taps.classifier is None else self.module.get_submodule(self.taps.classifier)

    def probe(self) -> Tensor:
        """Two fixed random images of this network's input shape."""
        generator = torch.Generator().manual_seed(0)
        images = torch.rand(2, self.spec.channels, *self.spec.size, generator=generator)
        return images.to(next(self.module.parameters(), images).device)

    def replace_classifier(self, head: nn.Module) -> None:
        if not self.taps.classifier:
            raise StillroomError(
                f"{self.where}: no linear classifier was found to replace. Name it in {self.where}.taps.classifier."
            )
        self.module.set_submodule(self.taps.classifier, head)
        self._chosen = self._chosen.model_copy(update={"classifier": self.taps.classifier})
        self.taps = find_taps(self.module, self.probe(), self._chosen, self.where)

    def place(self, device: torch.device) -> None:
        """Move to `device`, channels-last unless the model's own code rules that out, as `.view` can."""
        self.to(device)
        layers = list(self.module.modules())
        self._stand_ins = [FastConvolution(layer) for layer in layers if FastConvolution.suits(layer)]
        self._stand_ins += [StridedConvolution(layer) for layer in layers if StridedConvolution.suits(layer)]
        try:
            self._set_format(torch.channels_last)
            with evaluating(self):
                self(self.probe())
        except RuntimeError:
            self._set_format(torch.contiguous_format)

    def release(self) -> nn.Module:
        """The plain module: on the CPU, in eval mode, in the usual memory layout."""
        self._set_format(torch.contiguous_format)
        self.zero_grad()
        return self.cpu().eval().module

    def _set_format(self, memory_format: torch.memory_format) -> None:
        self.memory_format = memory_format
        self.module.to(memory_format=memory_format)

    @contextmanager
    def tapped(self, stages: Collection[int] = ()) -> Iterator[None]:
        """Within this block a call gives the embedding and the maps of `stages` as well as the logits."""
        with ExitStack() as hooks:
            for stand_in in self._stand_ins:
                vars(stand_in.layer)["forward"] = stand_in
                hooks.callback(vars(stand_in.layer).pop, "forward", None)
            if self.classifier is not None:
                hooks.enter_context(self.classifier.register_forward_pre_hook(self._keep_embedding))
            for stage, tap in enumerate(self.taps.maps):
                if stage in stages or (self.classifier is None and tap is self.taps.maps[-1]):
                    layer = self.module.get_submodule(tap.name)
                    hooks.enter_context(layer.register_forward_hook(partial(self._keep_map, stage)))
            yield

    def _keep_embedding(self, layer: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        self._seen["embedding"] = inputs[0].flatten(1)

    def _keep_map(self, stage: int, layer: nn.Module, inputs: Any, output: Any) -> None:
        self._seen[f"map{stage}"] = self.taps.maps[stage].as_map(first_tensor(output))

    def forward(self, view: Tensor) -> Outputs:
        logits = first_tensor(self.module(self.preprocess(view).contiguous(memory_format=self.memory_format)))
        nothing = logits.new_empty(0)
        maps = tuple(self._seen.pop(f"map{stage}", nothing) for stage in range(len(self.taps.maps)))
        pooled = maps[-1].mean((2, 3)) if self.classifier is None and maps and maps[-1].ndim == 4 else nothing
        return Outputs(logits, self._seen.pop("embedding", pooled), maps)
