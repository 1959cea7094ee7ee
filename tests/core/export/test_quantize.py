from dataclasses import replace

import onnx
import pytest
import torch
from torch import nn

from stillroom import StillroomError
from stillroom.core.compute.seeds import seeded
from stillroom.core.contracts.exporter import ExportRequest
from stillroom.core.export.onnx_forms import StandardOnnx, float_onnx
from stillroom.core.export.quantize import distance, quantize
from stillroom.core.export.recovery import adapted_to_rounding
from stillroom.core.models.onnx_files import onnx_logits

CALIBRATION, VALIDATION, UNSEEN = torch.randn(3, 128, 3, 4, 4, generator=torch.Generator().manual_seed(0))


@torch.no_grad()
def model(outlier=1, place=0):
    """One channel of the pair of layers at `place` is `outlier` times as large between them."""
    with seeded("quantize"):
        pairs = [
            nn.Sequential(nn.Conv2d(before, after, 1), nn.ReLU(), nn.Conv2d(after, after, 3, 1, 1, groups=after))
            for before, after in ((3, 16), (16, 64), (64, 256))
        ]
        module = nn.Sequential(*pairs, nn.Flatten(), nn.Linear(4096, 40))
    for name, values in module.named_parameters():
        values *= 0 if name.endswith("bias") else 2  # Or the images would hardly move the logits.
    pairs[place][0].weight[0] *= outlier
    pairs[place][2].weight[0] /= outlier
    return module.eval()


def quantized(module, folder, score=lambda logits: 50.0, **more):
    request = ExportRequest(module, CALIBRATION, {})
    (folder / "model.onnx").write_bytes(float_onnx(request))
    return quantize(
        StandardOnnx(), request, folder, lambda path: onnx_logits(path, VALIDATION.split(50)), score, **more
    )


@pytest.mark.parametrize(("outlier", "place", "float_layers"), [(1, 0, 0), (300, 0, 2), (300, 2, 7)])
def test_it_is_small_and_near_even_if_the_score_shows_nothing(outlier, place, float_layers, tmp_path):
    module, file = model(outlier, place), tmp_path / "model.int8.onnx"
    result = quantized(module, tmp_path)
    assert (result.layers, result.float_layers) == (7, float_layers)
    wanted = module(UNSEEN)
    assert (onnx_logits(file, [UNSEEN]) - wanted).std() < 0.1 * wanted.std(0).mean()
    weights = [tensor for tensor in onnx.load(file).graph.initializer if len(tensor.dims) > 1]
    assert sum(tensor.data_type == onnx.TensorProto.INT8 for tensor in weights) == 7
    assert file.stat().st_size < (tmp_path / "model.onnx").stat().st_size / 3
    assert {path.name for path in tmp_path.iterdir()} == {"model.onnx", "model.int8.onnx"}


def test_distillation_recovers_what_rounding_loses(tmp_path):
    """An outlier among a channel's weights rounds the others away, and a shift in the bias can make up for it."""
    with seeded("shifted"), torch.no_grad():
        module = nn.Sequential(nn.Flatten(), nn.Linear(48, 8)).eval()
        module[1].weight.mul_(0.002)[:, 0] = 0.1
    images = torch.cat([CALIBRATION, UNSEEN]) + 3
    images[:, 0, 0, 0] = 0
    request, before, errors = ExportRequest(module, images[:128], {}), module[1].weight.clone(), []
    adapted = adapted_to_rounding(module, images[:128], StandardOnnx().weight_steps())
    for each in (request, replace(request, network=adapted)):
        StandardOnnx().write_int8(each, tmp_path / "int8.onnx", 0)
        errors.append(distance(onnx_logits(tmp_path / "int8.onnx", [images[128:]]), module(images[128:]).detach()))
    assert errors[1] < 0.7 * errors[0]
    assert torch.equal(module[1].weight, before)


def test_a_loss_that_cannot_be_recovered_is_reported(tmp_path):
    module = nn.Sequential(nn.Flatten(), nn.Linear(48, 5)).eval()
    result = quantized(module, tmp_path, lambda logits: 90.0 * torch.allclose(logits, module(VALIDATION), atol=1e-5))
    assert (result.float_score, result.score, result.is_within()) == (90, 0, False)


def test_with_no_time_left_the_first_attempt_stands_and_says_so(tmp_path):
    result = quantized(model(300, 0), tmp_path, last_start=0)
    assert (result.hurried, result.distilled, result.is_within()) == (True, False, False)
    assert not quantized(model(1, 0), tmp_path, last_start=0).hurried


def test_a_model_without_weights_is_refused(tmp_path):
    with pytest.raises(StillroomError, match="no convolution or matrix product"):
        quantized(nn.Flatten(), tmp_path)
