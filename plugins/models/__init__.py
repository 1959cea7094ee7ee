"""The built-in networks. The CIFAR ones have the state keys of the public RepDistiller checkpoints."""

from functools import partial

from stillroom.core.contracts.hooks import hookimpl
from stillroom.core.contracts.model import Backbone, Encoder, ModelFactory
from stillroom.plugins.models import (
    backbones,
    dense_libraries,
    encoders,
    hugging_face,
    libraries,
    mobilenet,
    resnet,
    shufflenet,
    small,
    vgg,
    wide_resnet,
)


@hookimpl
def stillroom_models() -> dict[str, ModelFactory]:
    return {
        "convnet": small.convnet,
        "convnet-large": partial(small.convnet, width=4),
        "keras-teacher": partial(small.keras_example, 256),
        "keras-student": partial(small.keras_example, 16),
        **{f"resnet{n}": partial(resnet.build, n, (16, 16, 32, 64)) for n in (8, 14, 20, 32, 56, 110)},
        **{f"resnet{n}x4": partial(resnet.build, n, (32, 64, 128, 256)) for n in (8, 32)},
        **{f"wrn_{n}_{k}": partial(wide_resnet.build, n, k) for n, k in ((16, 2), (40, 1), (40, 2))},
        "vgg8": partial(vgg.build, 1),
        "vgg13": partial(vgg.build, 2),
        "MobileNetV2": mobilenet.build,
        "ShuffleV1": shufflenet.build_v1,
        "ShuffleV2": shufflenet.build_v2,
        "torchvision:": libraries.from_torchvision,
        "timm:": libraries.from_timm,
        "smp:": dense_libraries.from_smp,
        "transformers:": hugging_face.from_transformers,
    }


@hookimpl
def stillroom_encoders() -> dict[str, Encoder]:
    return encoders.ENCODERS


@hookimpl
def stillroom_backbones() -> dict[str, Backbone]:
    return backbones.BACKBONES
