import pytest
import torch

from stillroom.core.teacher import similarity
from stillroom.plugins.tasks.class_logits import sharpness_gap


def test_likeness_ignores_what_does_not_matter():
    torch.manual_seed(0)
    x, rotation = torch.randn(200, 6), torch.linalg.qr(torch.randn(6, 6))[0]
    assert similarity.linear_cka(x, 3 * x @ rotation + 1) == pytest.approx(1)
    assert similarity.linear_cka(x, torch.randn(200, 4)) < 0.1
    assert sharpness_gap(x, x + 5) == pytest.approx(0, abs=1e-5)
    assert sharpness_gap(x, 2 * x) == sharpness_gap(2 * x, x) > 0.5
