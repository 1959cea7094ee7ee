import torch
from torch import nn

from stillroom.core.export import latency
from stillroom.core.export.formats import quick_onnx
from stillroom.core.models.onnx_files import onnx_logits

IMAGES = torch.rand(2, 3, 4, 4, generator=torch.Generator().manual_seed(0))


def model():
    return nn.Sequential(nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4), nn.Flatten(), nn.Dropout(), nn.Linear(16, 2))


def test_the_quick_file_is_the_model_in_eval_mode_and_leaves_its_mode_alone():
    module = model()
    file = quick_onnx(module, IMAGES)
    assert all(layer.training for layer in module.modules())
    torch.testing.assert_close(onnx_logits(file, IMAGES.split(1)), module.eval()(IMAGES))


def test_a_busy_spell_does_not_count(monkeypatch, tmp_path):
    """By this clock a call takes 2 ms, but 9 ms in the first two thirds of the turns."""
    readings = []

    def clock():
        readings.append(0.009 if len(readings) < 420 else 0.002)
        return sum(readings)

    monkeypatch.setattr(latency, "_clock", clock)
    monkeypatch.setattr(latency, "_SECONDS_A_FILE", 100)
    (tmp_path / "model.onnx").write_bytes(content := quick_onnx(model(), IMAGES))
    times = latency.latencies({"file": tmp_path / "model.onnx", "bytes": content})
    assert {name: round(value, 6) for name, value in times.items()} == {"file": 2, "bytes": 2}
