import onnx
import pytest
import torch
from torch import nn

from stillroom import StillroomError
from stillroom.core.compute.seeds import seeded
from stillroom.core.export.formats import export
from stillroom.core.export.quantize import quantize
from stillroom.core.models.onnx_files import onnx_logits

CALIBRATION, VALIDATION, UNSEEN = torch.randn(3, 128, 3, 4, 4, generator=torch.Generator().manual_seed(0))


@torch.no_grad()
def model(outlier):
    """One of the first layer's channels is `outlier` times as large, and the second layer undoes that."""
    with seeded("quantize"):
        layers = [nn.Conv2d(3, 16, 1), nn.ReLU(), nn.Conv2d(16, 16, 3, 1, 1, groups=16), nn.ReLU()]
        module = nn.Sequential(*layers, nn.Conv2d(16, 16, 3), nn.ReLU(), nn.Flatten(), nn.Linear(64, 5))
    module[0].weight[0] *= outlier
    module[0].bias[0] *= outlier
    module[2].weight[0] /= outlier
    return module.eval()


def quantized(module, folder, score):
    assert export(module, CALIBRATION, folder) == {}
    return quantize(folder / "model.onnx", folder / "int8.onnx", CALIBRATION, lambda: VALIDATION.split(50), score)


def error(module, file):
    wanted = module(UNSEEN)
    return (onnx_logits(file, [UNSEEN]) - wanted).std() / wanted.std(0).mean()


@pytest.mark.parametrize(("outlier", "float_layers"), [(1, 0), (300, 2)])
def test_only_sensitive_layers_stay_in_float_even_if_the_score_shows_nothing(outlier, float_layers, tmp_path):
    module = model(outlier)
    result = quantized(module, tmp_path, lambda logits: 50.0)
    assert (result.layers, result.float_layers, result.is_close) == (4, float_layers, True)
    assert error(module, tmp_path / "int8.onnx") < 0.06
    weights = [tensor for tensor in onnx.load(tmp_path / "int8.onnx").graph.initializer if len(tensor.dims) > 1]
    assert sum(tensor.data_type == onnx.TensorProto.INT8 for tensor in weights) == 4 - float_layers
    assert {path.name for path in tmp_path.iterdir()} == {"model.safetensors", "model.pt2", "model.onnx", "int8.onnx"}


def test_a_loss_that_cannot_be_recovered_is_reported(tmp_path):
    module = model(1)
    result = quantized(module, tmp_path, lambda logits: 90.0 * torch.allclose(logits, module(VALIDATION), atol=1e-5))
    assert (result.float_score, result.score, result.is_close) == (90, 0, False)
    assert 0 < result.float_layers < result.layers


def test_a_model_without_weights_is_refused(tmp_path):
    with pytest.raises(StillroomError, match="no convolution or matrix product"):
        quantized(nn.Flatten(), tmp_path, lambda logits: 0.0)
