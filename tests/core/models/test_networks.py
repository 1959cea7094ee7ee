import os

import pytest
import torch
from safetensors.torch import save_file
from torch import nn

from stillroom import StillroomError
from stillroom._specimens import SIZE, cnn, wrapped
from stillroom.core.config.model_settings import ModelSettings
from stillroom.core.kernels.convolutions import faster_kernels
from stillroom.core.models.inputs import DataSpec
from stillroom.core.models.loading import build_network
from stillroom.core.models.source import ModelSource
from stillroom.core.teacher.live import fold_batch_norm
from stillroom.core.teacher.onnx_copy import OnnxCopy, float_model


def built(registry, **settings):
    return build_network(
        ModelSource(ModelSettings(**settings), DataSpec(4, SIZE, (0.0,) * 3, (1.0,) * 3), registry, "teacher")
    )


def prefixed(prefix):
    return lambda state: {prefix + key: value for key, value in state.items()}


@pytest.mark.parametrize(
    "packed",
    [
        dict,
        lambda state: {"model": state, "epoch": 3},
        lambda state: {"state_dict": prefixed("model.")(state)},
        prefixed("module."),
        prefixed("module._orig_mod."),
        lambda state: {key: value.half() for key, value in state.items()},
    ],
)
@pytest.mark.parametrize("save", [torch.save, save_file])
def test_a_checkpoint_loads_whole(packed, save, registry, tmp_path):
    state = {
        key: torch.randn(value.shape).half().to(value.dtype)
        for key, value in built(registry).module.state_dict().items()
    }
    content = packed(state)
    (save if all(map(torch.is_tensor, content.values())) else torch.save)(content, tmp_path / "weights.bin")
    torch.testing.assert_close(
        built(registry, weights=tmp_path / "weights.bin").module.state_dict(), state, rtol=0, atol=0
    )


def with_kernels(layer, images):
    with faster_kernels(layer):
        return layer(images)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_bad_checkpoints_are_explained_and_nothing_in_them_runs(registry, tmp_path):
    state, path = built(registry).module.state_dict(), tmp_path / "weights.pth"
    for content, message in [
        ({key: value for key, value in state.items() if "mix.0" not in key}, "1 missing from the file: mix.0.weight"),
        (prefixed("other")(state), "not in the model: otherstage1"),
        (built(registry, options={"width": 2}).module.state_dict(), "of another shape"),
        ({"model": state, "trap": Trap(tmp_path / "ran")}, "not plain tensors"),
    ]:
        torch.save(content, path)
        with pytest.raises(StillroomError, match=message):
            built(registry, weights=path)
    assert not (tmp_path / "ran").exists()
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(StillroomError, match="damaged"):
        built(registry, weights=path)


def test_a_tap_before_an_in_place_relu_keeps_its_negative_values(registry):
    network = built(registry, taps={"maps": ["stage2.1"]})
    with network.tapped([0]):
        (found,) = network(network.probe()).maps
    assert found.min() < 0
    assert not any(layer._forward_hooks or layer._forward_pre_hooks for layer in network.modules())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"taps": {"maps": ["stge2"]}}, 'teacher.taps.maps.*Did you mean "stage2"'),
        ({"taps": {"maps": ["classifier"]}}, "not a map"),
        ({"options": {"widht": 2}}, 'Did you mean "width"'),
        ({"model": "torchvision:resnet81"}, 'Did you mean "resnet18"'),
        ({"model": "torchvison:resnet18"}, 'Did you mean "torchvision:"'),
        ({"model": "vgg8", "size": 4}, "teacher.size"),
    ],
)
def test_a_bad_model_is_explained(settings, message, registry):
    with pytest.raises(StillroomError, match=message):
        built(registry, **settings)


def test_a_users_own_factory(registry):
    options = {"width": 5, "first_stride": 2}
    assert built(registry, model="stillroom._specimens:cnn", options=options).shapes.maps == ((8, 8, 12), (5, 4, 6))


class Skipping(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv, self.norm, self.head = nn.Conv2d(3, 4, 1), nn.BatchNorm2d(4), nn.Linear(4, 2)

    def forward(self, images):
        x = self.conv(images)
        return self.head((self.norm(x) + x).mean((2, 3)))


@pytest.mark.parametrize(("module", "norms_left"), [(cnn(3, 8, 1), 0), (Skipping(), 1)])
def test_batch_norm_is_folded_only_where_that_changes_nothing(module, norms_left):
    module(5 * torch.rand(8, 3, *SIZE))
    network = wrapped(module).eval()
    folded = fold_batch_norm(network)
    assert sum(isinstance(layer, nn.BatchNorm2d) for layer in folded.modules()) == norms_left
    torch.testing.assert_close(folded(network.probe()).logits, network(network.probe()).logits)


@pytest.mark.parametrize(("kernel", "stride", "width", "groups"), [(3, 2, 1, 1), (5, 2, 1, 64), (7, 4, 3, 1)])
def test_bf16_gradients_are_right_on_a_map_narrower_than_the_stride(kernel, stride, width, groups):
    torch.manual_seed(0)
    layer = nn.Conv2d(64, 64, kernel, stride, kernel // 2, groups=groups)
    stem = nn.Conv2d(3, 64, 1), nn.AdaptiveMaxPool2d(width)
    network = wrapped(nn.Sequential(*stem, layer, nn.Flatten(), nn.Linear(64, 4)))
    network.place(torch.device("cpu"))
    images = torch.rand(20, 3, *SIZE)

    def gradient(bf16):
        with network.tapped(), torch.autocast("cpu", torch.bfloat16, enabled=bf16):
            return torch.autograd.grad(network(images).logits.float().sum(), layer.weight)[0]

    expected = gradient(bf16=False)
    for _ in range(5):  # The stray values depend on what memory held before.
        torch.testing.assert_close(gradient(bf16=True), expected, rtol=0, atol=0.05 * expected.abs().max())
    assert "forward" not in vars(layer)


@pytest.mark.parametrize(
    ("kernel", "stride", "size"), [(5, 1, (9, 12)), (5, 2, (12, 9)), (7, 1, (8, 8)), (7, 2, (9, 8))]
)
@pytest.mark.parametrize(("bf16", "error"), [(True, 0.03), (False, 1e-5)])
def test_a_wide_depthwise_gradient_in_strips_agrees_with_the_whole(kernel, stride, size, bf16, error, monkeypatch):
    torch.manual_seed(0)
    layer, strips = nn.Conv2d(16, 16, kernel, stride, kernel // 2, groups=16), []
    maps = torch.randn(5, 16, *size).contiguous(memory_format=torch.channels_last).requires_grad_()
    gradient, name = nn.grad.conv2d_weight, "stillroom.core.kernels.depthwise.conv2d_weight"
    monkeypatch.setattr(name, lambda *given: strips.append(given[1][3]) or gradient(*given))
    with torch.autocast("cpu", torch.bfloat16, enabled=bf16):
        found = with_kernels(layer, maps)
    results = [
        (x.float(), *torch.autograd.grad(x.square().sum(), [maps, *layer.parameters()])) for x in (found, layer(maps))
    ]
    assert (sum(strips), max(strips)) == (kernel, 3)
    for own, wanted in zip(*results, strict=True):
        torch.testing.assert_close(own, wanted, rtol=0, atol=error * wanted.abs().max().item())


@pytest.mark.parametrize(
    ("kernel", "stride", "size", "groups"),
    [(5, 1, (3, 4), 8), (5, 2, (7, 6), 8), (7, 1, (1, 1), 8), (3, 1, (2, 3), 1), (3, 2, (5, 4), 1), (1, 2, (3, 4), 1)],
)
@pytest.mark.parametrize(("bf16", "error"), [(True, 0.03), (False, 1e-5)])
def test_products_on_small_maps_agree_with_the_convolution(kernel, stride, size, groups, bf16, error):
    torch.manual_seed(0)
    layer, maps = nn.Conv2d(8, 8, kernel, stride, kernel // 2, groups=groups), torch.randn(5, 8, *size).requires_grad_()
    with torch.autocast("cpu", torch.bfloat16, enabled=bf16):
        found = with_kernels(layer, maps)
    expected = layer(maps)
    assert "Permute" in found.grad_fn.name()
    results = [
        (x.float(), *torch.autograd.grad(x.square().sum(), [maps, *layer.parameters()])) for x in (found, expected)
    ]
    for own, wanted in zip(*results, strict=True):
        torch.testing.assert_close(own, wanted, rtol=0, atol=error * wanted.abs().max().item())


@pytest.mark.parametrize(("bf16", "error"), [(True, 0.04), (False, 1e-4)])
def test_a_mobile_networks_last_block_learns_as_with_torchs_own_kernels(bf16, error):
    torch.manual_seed(0)
    layers = nn.Conv2d(8, 32, 1), nn.Conv2d(32, 32, 5, padding=2, groups=32), nn.Tanh(), nn.AdaptiveAvgPool2d(1)
    block = nn.Sequential(*layers).to(memory_format=torch.channels_last)
    maps = torch.randn(5, 8, 5, 6).contiguous(memory_format=torch.channels_last).requires_grad_()
    with torch.autocast("cpu", torch.bfloat16, enabled=bf16):
        found = with_kernels(block, maps)
    results = [
        (x.float(), *torch.autograd.grad(x.square().sum(), [maps, *block.parameters()])) for x in (found, block(maps))
    ]
    for own, wanted in zip(*results, strict=True):
        torch.testing.assert_close(own, wanted, rtol=0, atol=error * wanted.abs().max().item())


def test_a_float_copy_gives_the_networks_logits_and_maps():
    torch.manual_seed(0)
    wide = nn.Conv2d(3, 64, 3, 2, 1), nn.ReLU(), nn.Conv2d(64, 64, 3, padding=1), nn.ReLU()
    network = wrapped(nn.Sequential(*wide, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, 4))).eval()
    images, model = torch.rand(11, 3, *SIZE), float_model(network)
    with network.tapped([0]), torch.no_grad():
        expected = network(images)
    found = OnnxCopy(network, model)(images, [0])
    torch.testing.assert_close((found.logits, found.maps[0]), (expected.logits, expected.maps[0]), rtol=0, atol=1e-4)
