import torch
from torch import nn

from stillroom.core.export.formats import export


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
