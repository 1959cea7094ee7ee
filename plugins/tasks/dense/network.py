"""A segmenter or a detector as a network."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from stillroom.core.config.model_settings import TapSettings
from stillroom.core.contracts.outputs import Shapes
from stillroom.core.models.inputs import refusal
from stillroom.core.models.loaders.inference_model import InferenceModel
from stillroom.core.models.network import Network
from stillroom.core.models.taps import Taps, encoder_stages, evaluating, find_taps
from stillroom.plugins.tasks.dense.adapter import Adapter, Groups
from stillroom.plugins.tasks.dense.frozen import Frozen


class DenseNetwork(Network):
    """Its maps are its encoder's stages and then its neck's. Its embedding is the last of them, pooled."""

    module: Adapter

    def _inspect(self, classes: int) -> None:
        adapter, images = self.module, self.probe()
        try:
            with evaluating(adapter):
                self._scores = tuple(adapter.scores(images).shape[1:])
        except Exception as error:  # The model's own code may raise anything.
            raise refusal(adapter, images, error, self.where) from None
        named = self._chosen.maps
        stages = [f"model.{name}" for name in named or adapter.stages or ()]
        if not stages and adapter.stages is None and not self.inference_model:
            stages = encoder_stages(adapter, images, f"model.{adapter.encoder}".rstrip("."))
        self._neck = () if named else adapter.neck
        chosen = TapSettings(maps=[*stages, *self._neck])
        maps = find_taps(adapter, images, chosen, 0, (), self.where).maps
        self.taps = Taps(maps, None, maps[-1].shape[0] if maps else 0)

    @property
    def shapes(self) -> Shapes:
        maps = tuple(tap.shape for tap in self.taps.maps)
        return Shapes(self.module.classes, self.taps.embedding, maps, self._scores, len(self._neck))

    @property
    def stored(self) -> nn.Module:
        return self.module.model

    @property
    def own_loss(self) -> Any:
        return self.module.own_loss

    @property
    def new_layers(self) -> list[nn.Module]:
        """On an encoder with weights, all that was built on it."""
        model = self.module.model
        if not (self.info.neck and self.info.is_pretrained):
            return [model.get_submodule(name) for name in self.module.heads]
        inside = set(model.get_submodule(self.module.encoder).modules())
        return [layer for layer in model.modules() if layer not in inside and not any(layer.children())]

    def renew_heads(self, classes: int) -> None:
        """Its builder has given it the right number of classes."""
        for name in self.module.heads:
            nn.init.normal_(self.module.model.get_parameter(f"{name}.weight"), std=0.01)
        self.info.names = ()

    def keep_classes(self, places: list[int]) -> None:
        self.select([[place] for place in places])

    def select(self, groups: Groups) -> None:
        """Give the data's classes, each as the sum of some of its own."""
        self.info.assembly = {"classes": self.module.classes, "groups": groups}
        self.module.groups, self.module.classes = groups, len(groups)
        self._inspect(0)

    @property
    def inference_model(self) -> InferenceModel | None:
        return self.module.model if isinstance(self.module.model, InferenceModel) else None

    @property
    def head_name(self) -> str | None:
        return "model.head" if isinstance(self.module, Frozen) else None

    def encode(self, view: Tensor, stored: Callable[[Tensor], Tensor]) -> dict[str, Tensor]:
        images = self.preprocess(view).contiguous(memory_format=self.memory_format)
        if isinstance(self.module, Frozen):
            return dict(self.module.model.body(images))
        return {"logits": stored(self.module.scores(images).float())}

    @torch.no_grad()
    def decode(self, features: Mapping[str, Tensor], stored: Callable[[Tensor], Tensor]) -> dict[str, Tensor]:
        logits, maps = features.get("logits"), None
        if isinstance(self.module, Frozen):
            logits, maps = self.module.answer({kind: x.to(self.preprocess.mean.device) for kind, x in features.items()})
            logits = stored(logits.cpu())
        assert logits is not None
        if maps is None:
            return {"logits": logits, "embedding": torch.empty(len(logits), 0)}
        return {"logits": logits, "embedding": maps.mean((2, 3)).cpu(), "map": maps.half().cpu()}

    def fit_head(self, features: Mapping[str, Tensor], labels: Tensor) -> None:
        assert isinstance(self.module, Frozen)
        self.module.model.head.fit(features, labels)
        self.module.model.head.fit_axes(features)

    def _logits(self, images: Tensor) -> Tensor:
        return self.module.scores(images)
