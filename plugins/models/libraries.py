"""Any classifier of torchvision or timm."""

from dataclasses import replace
from functools import partial
from http.client import HTTPException
from typing import Any

from stillroom.core.contracts.model import Model, ModelRequest
from stillroom.core.errors import StillroomError, did_you_mean
from stillroom.core.models.inputs import rounded_to_patch
from stillroom.core.models.loaders.metadata import described
from stillroom.plugins.models import dense_libraries, hub

_ON_THE_HUB = ("hf-hub:", "hf_hub:")
_AUXILIARY = {"googlenet": ("aux1", "aux2"), "inception_v3": ("AuxLogits",)}


def from_torchvision(request: ModelRequest, **options: Any) -> Model:
    from torchvision import models

    if request.name in (dense := dense_libraries.torchvision_names()):
        return dense_libraries.from_torchvision(request, **options)
    if request.name not in (names := models.list_models(models)):
        raise StillroomError(f"torchvision has no such model. {did_you_mean(request.name, names + dense)}")
    published = models.get_model_weights(request.name)["DEFAULT"]
    usual = {} if request.pretrained else {"num_classes": request.classes}
    if request.name.startswith("vit_") and not request.pretrained:
        usual["image_size"] = request.size[0]
    kept: dict[str, Any] = {}
    if request.name in _AUXILIARY:
        # Their published weights expect the model to change the normalisation itself.
        kept = {"transform_input": request.pretrained or request.has_weights, "aux_logits": False} | options
        usual |= {} if request.pretrained else {"init_weights": not request.has_weights} | kept
    try:
        module = models.get_model(request.name, weights=published if request.pretrained else None, **usual | options)
    except (OSError, RuntimeError, HTTPException) as error:  # A cut download fails the check of its hash.
        raise hub.download_error("its published weights", error) if request.pretrained else error from None
    except AssertionError as error:
        remedy = " Set `size` to a multiple of the patch's." if "indivisible by patch" in str(error) else ""
        raise StillroomError(f"{error}{remedy}") from None
    # No loss reads the auxiliary classifiers, and they fail on small images.
    dropped = () if kept.get("aux_logits") else _AUXILIARY.get(request.name, ())
    for name in dropped:
        module.aux_logits = False
        setattr(module, name, None)
    side, transform = getattr(module, "image_size", None), published.transforms()
    return Model(
        module,
        size=side and (side, side),
        mean=tuple(transform.mean),
        std=tuple(transform.std),
        published_size=(transform.crop_size[0], transform.crop_size[-1]),
        names=tuple(published.meta["categories"]) if request.pretrained else (),
        options=kept,
        dropped=dropped,
    )


def from_timm(request: ModelRequest, **options: Any) -> Model:
    import timm

    if not (request.name.startswith(_ON_THE_HUB) or timm.is_model(request.name)):
        raise StillroomError(f"timm has no such model. {did_you_mean(request.name, timm.list_models())}")
    usual = {} if request.pretrained else {"num_classes": request.classes}

    def create(**more: Any) -> Any:
        build = partial(timm.create_model, request.name, pretrained=request.pretrained, **usual | options | more)
        if request.pretrained or request.name.startswith(_ON_THE_HUB):
            return hub.published(build)
        try:
            return build()
        except (OSError, RuntimeError) as error:
            raise StillroomError(str(error)) from None

    module = create()
    model = described(module, with_names=request.pretrained)
    if getattr(module, "num_classes", None) == 0:
        model = replace(model, options={"num_classes": 0})
    if not module.pretrained_cfg.get("fixed_input_size"):
        return model
    side: Any = options.get("img_size", model.published_size)
    model = replace(model, size=(side, side) if isinstance(side, int) else (side[0], side[1]))
    if not request.is_size_stated or request.size == model.size or options.keys() & {"img_size", "dynamic_img_size"}:
        return model
    patch = getattr(getattr(module, "patch_embed", None), "patch_size", (1,))[0]
    size = rounded_to_patch(request.size, patch)
    # timm interpolates the positions of published weights as it loads them, and those of a user's file as it runs.
    is_dynamic = request.has_weights and hasattr(module, "dynamic_img_size")
    sizing: dict[str, Any] = {"dynamic_img_size": True} if is_dynamic else {"img_size": list(size)}
    return replace(model, module=create(**sizing), size=size, patch=patch, options={**model.options, **sizing})
