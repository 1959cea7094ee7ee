"""What a library's module says about its own published weights."""

from collections.abc import Mapping
from typing import Any

from torch import nn

from stillroom.core.contracts.model import Model


def described(module: nn.Module, with_names: bool = False) -> Model:
    """`module` with the `pretrained_cfg` that timm left on it or on the one backbone inside it."""
    configs = [config for layer in module.modules() if (config := getattr(layer, "pretrained_cfg", None))]
    if not configs or not isinstance(config := configs[0], Mapping) or "mean" not in config:
        return Model(module)
    return Model(
        module,
        mean=tuple(config["mean"]),
        std=tuple(config["std"]),
        published_size=(config["input_size"][1], config["input_size"][2]),
        names=_timm_names(config) if with_names else (),
    )


def _timm_names(config: Mapping[str, Any]) -> tuple[str, ...]:
    from timm.data import ImageNetInfo, infer_imagenet_subset

    if names := config.get("label_names"):
        return tuple(map(str, names))
    subset = infer_imagenet_subset(dict(config))
    return tuple(ImageNetInfo(subset).label_descriptions(detailed=False)) if subset else ()
