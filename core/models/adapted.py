"""A network whose head and stages are declared by an `Adapter`."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from stillroom.core.config.model_settings import TapSettings
from stillroom.core.contracts.adapter import Adapter, FrozenModel, Groups
from stillroom.core.contracts.outputs import Outputs, Shapes
from stillroom.core.models.loaders.inference_model import InferenceModel
from stillroom.core.models.network import Compress, Network
from stillroom.core.models.taps import Taps, encoder_stages, evaluating, find_taps


class AdaptedNetwork(Network):
    """A network whose maps are its encoder's stages and then its neck's. The last map, pooled, is its embedding."""

    module: Adapter

    def _inspect(self, classes: int) -> None:
        adapter, images = self.module, self.probe()
        with self._trying(images), evaluating(adapter):
            self._logits_shape = tuple(adapter.scores(images).shape[1:])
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
        return Shapes.of(self.module.classes, self._logits_shape, self.taps.embedding, maps, len(self._neck))

    @property
    def stored(self) -> nn.Module:
        return self.module.model

    @property
    def own_loss(self) -> Any:
        return self.module.own_loss

    @property
    def new_layers(self) -> list[nn.Module]:
        """On an encoder with weights, these are all the layers that were built on it."""
        model = self.module.model
        if not (self.info.neck and self.info.is_pretrained):
            return [model.get_submodule(name) for name in self.module.heads]
        inside = set(model.get_submodule(self.module.encoder).modules())
        return [layer for layer in model.modules() if layer not in inside and not any(layer.children())]

    @property
    def new_neck(self) -> list[nn.Module]:
        heads = {self.module.model.get_submodule(name) for name in self.module.heads}
        return [layer for layer in self.new_layers if layer not in heads]

    def renew_heads(self, classes: int) -> None:
        """Give the final layers random weights. They were built with the right number of classes already."""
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
    def frozen_head(self) -> str | None:
        return "model.head" if isinstance(self.module, FrozenModel) else None

    @property
    def pads_images(self) -> bool:
        return self.module.pads_images

    def encode(self, view: Tensor, compress: Compress) -> dict[str, Tensor]:
        keeps_size = self.pads_images and max(view.shape[2:]) == max(self.spec.size)
        images = self.preprocess.normalised(view) if keeps_size else self.normalised(view)
        if isinstance(self.module, FrozenModel):
            return dict(self.module.model.body(images))
        return {"logits": compress(self.module.scores(images).float())}

    @torch.no_grad()
    def decode(self, row: Mapping[str, Tensor], compress: Compress) -> dict[str, Tensor]:
        if not isinstance(self.module, FrozenModel):
            return {"logits": row["logits"], "embedding": torch.empty(0)}
        device = self.preprocess.mean.device
        logits, maps = self.module.run_head({kind: x[None].to(device) for kind, x in row.items()})
        logits = compress(logits.cpu())[0]
        if maps is None:
            return {"logits": logits, "embedding": torch.empty(0)}
        return {"logits": logits, "embedding": maps.mean((2, 3))[0].cpu(), "map": maps[0].half().cpu()}

    def placeholder_outputs(self, count: int, compress: Compress) -> Outputs:
        """Random numbers would be no valid outputs, so those of one image are repeated."""
        with evaluating(self):
            encoded = self.encode(self.probe()[:1], compress)
        row = self.decode({kind: x[0] for kind, x in encoded.items()}, compress)
        found = {kind: x.expand(count, *x.shape) for kind, x in row.items()}
        return Outputs(found["logits"], found["embedding"], (found["map"],) if "map" in found else ())

    def fit_frozen_head(self, features: Mapping[str, Tensor], labels: Tensor) -> None:
        """Fit the frozen model's head on what `encode` gave for some images, of which the first have these labels."""
        assert isinstance(self.module, FrozenModel)
        self.module.model.head.fit(features, labels)
        self.module.model.head.fit_compact(features)

    @property
    def checked_stage(self) -> int | None:
        """A detector's logits are mostly the places of its boxes, which would hide any error."""
        return len(self.taps.maps) - 1 if self.taps.maps else None

    def _logits(self, images: Tensor) -> Tensor:
        return self.module.scores(images)
