import torch
from torch import nn
from workshop import ROOT

from stillroom.core.export.formats import export
from stillroom.core.registry import Registry


class BatchBound(nn.Module):
    def __init__(self):
        super().__init__()
        self.linear = nn.Linear(12, 2)

    def forward(self, images):
        logits = self.linear(images.flatten(1))
        return logits + 1 if torch.compiler.is_exporting() else logits


def test_a_format_that_differs_from_the_student_is_not_written(tmp_path):
    failures = export(BatchBound(), torch.rand(3, 3, 2, 2), tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["model.safetensors"]
    assert all("from the student's" in failures[name] for name in ("model.pt2", "model.onnx"))


def test_an_exporter_from_an_outside_package_writes_its_folder(tmp_path):
    registry = Registry([ROOT / "examples/plugin/stillroom_example/__init__.py"])
    module, images = nn.Sequential(nn.Flatten(), nn.Linear(12, 2)), torch.rand(3, 3, 2, 2)
    assert export(module, images, tmp_path, registry, ["torchscript"]) == {}
    torch.testing.assert_close(torch.jit.load(tmp_path / "torchscript/model.pt")(images), module(images))
