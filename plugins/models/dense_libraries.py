"""Segmenters and detectors of torchvision, and segmenters of segmentation-models-pytorch."""

from functools import partial
from http.client import HTTPException
from typing import Any

from stillroom.core.contracts.model import IMAGENET, Model, ModelRequest
from stillroom.core.errors import StillroomError, did_you_mean
from stillroom.plugins.models import hub


def torchvision_weights(published: Any) -> Any:
    """The state dict of one of its `Weights`. Without the check of its hash, a cut download would stay in the cache."""
    try:
        return published.get_state_dict(progress=False, check_hash=True, weights_only=True)
    except (OSError, RuntimeError, HTTPException) as error:
        raise hub.download_error("its published weights", error) from None


def torchvision_names() -> list[str]:
    from torchvision import models

    return models.list_models(models.segmentation) + models.list_models(models.detection)


def from_torchvision(request: ModelRequest, **options: Any) -> Model:
    """Always with the data's classes, which a detector numbers from 1. Nothing is downloaded unless it is asked for."""
    from torchvision import models

    is_detector = request.name in models.list_models(models.detection)
    usual = {"weights": None, "weights_backbone": None, "num_classes": request.classes + is_detector}
    module = models.get_model(request.name, **usual | options)
    published = models.get_model_weights(request.name)["DEFAULT"]
    weights = torchvision_weights(published) if request.pretrained else None
    if not is_detector:
        dropped = () if options.get("aux_loss") else ("aux_classifier",)
        return Model(module, mean=IMAGENET[0], std=IMAGENET[1], dropped=dropped, weights=weights)
    own = module.transform
    size = own.fixed_size and tuple(own.fixed_size[::-1])
    return Model(module, size=size, mean=tuple(own.image_mean), std=tuple(own.image_std), weights=weights)


def from_smp(request: ModelRequest, **options: Any) -> Model:
    """`pretrained` gives its encoder the ImageNet weights."""
    try:
        import segmentation_models_pytorch as smp
    except ImportError:
        raise StillroomError("segmentation-models-pytorch is not installed: pip install 'stillroom[smp]'") from None

    if request.name.lower() not in smp.MODEL_ARCHITECTURES_MAPPING:
        hint = did_you_mean(request.name.lower(), smp.MODEL_ARCHITECTURES_MAPPING)
        raise StillroomError(f"segmentation-models-pytorch has no such model. {hint}")
    usual = {"encoder_weights": "imagenet" if request.pretrained else None, "in_channels": request.channels}
    create = partial(smp.create_model, request.name, **usual | {"classes": request.classes} | options)
    try:
        module = hub.published(create) if create.keywords["encoder_weights"] else create()
    except KeyError as error:
        raise StillroomError(f"{error.args[0]:.200}") from None
    return Model(module, mean=IMAGENET[0], std=IMAGENET[1])
