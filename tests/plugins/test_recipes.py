"""Every built-in recipe, with its defaults, on real digits and two plain `nn.Sequential` networks."""

import numpy as np
import pytest
import torch
from tensors import REGISTRY
from torch import nn
from torch.utils.data import TensorDataset

import stillroom
from stillroom.core.contracts.data_settings import DataSettings

pytestmark = pytest.mark.xdist_group("digits")
FP32 = {"runtime": {"precision": "fp32"}}


def plain(width):
    torch.manual_seed(0)
    return nn.Sequential(
        *(nn.Conv2d(1, width, 5, 3), nn.ReLU(), nn.Conv2d(width, 2 * width, 3, 2), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(18 * width, 4 * width), nn.ReLU(), nn.Linear(4 * width, 10)),
    )


@pytest.fixture(scope="module")
def digits():
    part = REGISTRY.get("datasets", "mnist5k", "test")(DataSettings()).splits["train"]
    images = (torch.from_numpy(np.stack(list(part.images())))[:, None] / 255 - 0.13) / 0.31
    return TensorDataset(images, torch.tensor([int(label) for label in part.labels]))


@pytest.fixture(scope="module")
def teacher(digits):
    return stillroom.distill(None, plain(16), digits, recipe="alone", epochs=6, batch_size=64, settings=FP32).student


# The paper's GenDD head is too large to train here; test_gendd.py runs that preset at a smaller width.
@pytest.mark.parametrize("recipe", [name for name in REGISTRY.table("recipes") if name != "gendd-paper"])
def test_it_learns(recipe, teacher, digits):
    result = stillroom.distill(teacher, plain(8), digits, recipe=recipe, epochs=4, batch_size=64, settings=FP32)
    assert result.metrics["val_top1"] > 75
    assert (result.student(digits.tensors[0]).argmax(1) == digits.tensors[1]).float().mean() > 0.75
