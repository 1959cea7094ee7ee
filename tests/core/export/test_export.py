import numpy as np
import onnx
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torchvision.ops import SqueezeExcitation

from stillroom.core.compute.seeds import seeded
from stillroom.core.export.formats import export


class BatchBound(nn.Module):
    def __init__(self):
        super().__init__()
        self.linear = nn.Linear(12, 2)

    def forward(self, images):
        logits = self.linear(images.flatten(1))
        return logits + 1 if torch.compiler.is_exporting() else logits


class Gated(nn.Module):
    """MobileNetV3's gate, and a segmenter's two kinds of enlargement."""

    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv2d(3, 8, 3, 2, 1), nn.Hardswish(), SqueezeExcitation(8, 4, scale_activation=nn.Hardsigmoid)
        )
        self.head = nn.Conv2d(8, 3, 1)

    def forward(self, images):
        maps = self.head(F.interpolate(self.layers(images), scale_factor=2))
        return F.interpolate(maps, (24, 24), mode="bilinear")


def test_a_format_that_differs_from_the_student_is_not_written(tmp_path):
    failures = export(BatchBound(), torch.rand(3, 3, 2, 2), tmp_path)
    assert list(tmp_path.iterdir()) == []
    assert all("from the student's" in failures[name] for name in ("model.pt2", "model.onnx"))


def test_opencv_gives_the_same_answers(tmp_path):
    cv2 = pytest.importorskip("cv2", reason="It needs opencv-python-headless.")
    with seeded("gated"):
        module, images = Gated(), torch.randn(2, 3, 16, 16)
    assert export(module, images, tmp_path) == {}
    assert [each.version for each in onnx.load(tmp_path / "model.onnx").opset_import] == [18]
    net = cv2.dnn.readNetFromONNX(str(tmp_path / "model.onnx"))
    net.setInput(images[:1].numpy())
    np.testing.assert_allclose(net.forward(), module(images[:1]).detach(), atol=1e-4)
