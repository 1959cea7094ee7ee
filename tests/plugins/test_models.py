import json
import zlib

import numpy as np
import pytest
import torch
from workshop import REFERENCE

from stillroom.core.config.model_settings import ModelSettings
from stillroom.core.models.inputs import DataSpec
from stillroom.core.models.loading import build_network
from stillroom.core.models.source import ModelSource

CIFAR = ["resnet8", "resnet14", "resnet20", "resnet32", "resnet56", "resnet110", "resnet8x4", "resnet32x4"]
CIFAR += ["wrn_16_2", "wrn_40_1", "wrn_40_2", "vgg8", "vgg13", "MobileNetV2", "ShuffleV1", "ShuffleV2"]


def built(registry, model, classes=100, size=(32, 32), channels=3, **settings):
    data_spec = DataSpec(classes, size, (0.0,) * channels, (1.0,) * channels)
    return build_network(ModelSource(ModelSettings(model=model, **settings), data_spec, registry, "student"))


def reference_tensor(key, shape):
    u = np.random.RandomState(zlib.crc32(key.encode())).uniform(-1, 1, shape)
    if len(shape) > 1:
        return torch.from_numpy(u * np.sqrt(3 / np.prod(shape[1:])))
    return torch.from_numpy(0.1 * u + key.endswith(("weight", "running_var")))


@pytest.mark.parametrize("name", CIFAR)
def test_a_cifar_network_is_the_published_one(name, registry):
    expected = json.loads((REFERENCE / "architectures.json").read_text())[name]
    network = built(registry, name)
    module = network.module.double().eval()
    state = {key: list(value.shape) for key, value in module.state_dict().items() if "num_batches" not in key}
    assert state == expected["state"]
    assert sum(parameter.numel() for parameter in module.parameters()) == expected["parameters"]
    assert [list(shape) for shape in network.shapes.maps] == expected["stage_shapes"][1:]
    module.load_state_dict({key: reference_tensor(key, shape) for key, shape in state.items()}, strict=False)
    logits = module(torch.from_numpy(np.random.RandomState(0).randn(2, 3, 32, 32)))
    np.testing.assert_allclose(logits[:, :5].detach(), expected["logits"], rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(
    ("model", "settings", "parameters"),
    [
        ("vgg8", {"options": {"width": 0.25}}, 258_660),
        # By hand: two 3x3 convolutions with biases, then a linear layer on 7x7 positions.
        ("keras-teacher", {"classes": 10, "size": (28, 28), "channels": 1}, 2560 + 1_180_160 + 250_890),
        ("keras-student", {"classes": 10, "size": (28, 28), "channels": 1}, 160 + 4640 + 15_690),
    ],
)
def test_parameter_counts(model, settings, parameters, registry):
    assert sum(parameter.numel() for parameter in built(registry, model, **settings).parameters()) == parameters


@pytest.mark.parametrize(
    "model", ["convnet", "keras-student", "resnet8", "wrn_16_2", "vgg8", "MobileNetV2", "ShuffleV2"]
)
def test_a_family_takes_grey_images_of_odd_sizes(model, registry):
    assert built(registry, model, 3, (21, 37), 1)(torch.rand(2, 1, 21, 37)).logits.shape == (2, 3)


@pytest.mark.parametrize(
    ("model", "options", "last_map", "classifier", "embedding"),
    [
        ("torchvision:resnet18", {}, (512, 2, 2), "fc", 512),
        ("torchvision:mobilenet_v3_small", {}, (576, 2, 2), "classifier.3", 1024),
        ("torchvision:squeezenet1_1", {}, (512, 3, 3), None, 512),
        ("timm:test_vit", {"img_size": 64}, (64, 4, 4), "head", 64),
        ("timm:test_convnext", {}, (64, 2, 2), "head.fc", 64),
        ("timm:swin_tiny_patch4_window7_224", {"img_size": 64, "embed_dim": 12}, (96, 2, 2), "head.fc", 96),
    ],
)
def test_taps_are_found_on_library_models(model, options, last_map, classifier, embedding, registry):
    network = built(registry, model, 5, (64, 64), options=options)
    assert (network.shapes.maps[-1], network.taps.classifier) == (last_map, classifier)
    with network.tapped(range(4)):
        found = network(torch.rand(2, 3, 64, 64))
    assert [x.shape[1:] for x in found.maps] == list(network.shapes.maps)
    assert found.embedding.shape == (2, embedding)
