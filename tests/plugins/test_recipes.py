"""Every built-in recipe, with its defaults, on real digits and two plain `nn.Sequential` networks."""

from collections import Counter

import numpy as np
import pytest
import torch
from tensors import REGISTRY
from torch import nn
from torch.utils.data import TensorDataset

import stillroom
from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.contracts.data_settings import DataSettings

pytestmark = pytest.mark.xdist_group("digits")
FP32 = {"runtime": {"precision": "fp32"}, "train": {"optimizer": "adamw"}}
LABELS, MUTE = "cross-entropy", 1e-4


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


def trained(recipe, teacher, digits, epochs):
    return stillroom.distill(teacher, plain(8), digits, recipe=recipe, epochs=epochs, batch_size=64, settings=FP32)


def muted(recipe):
    """All but the labels are too weak to move the student. Terms are still logged, and Adam still fits adapters."""
    students = {
        name: {
            "sources": {label: {"weight": MUTE * use.weight} for label, use in member.active.items() if label != LABELS}
        }
        for name, member in recipe.students.items()
    }
    return recipe.updated({"students": students} | ({"aggregator": {"weight": MUTE}} if recipe.aggregator else {}))


def terms(result):
    """Each source's loss in the last epoch, and the online loss."""
    sums = Counter()
    for figures in result.history[-1]["members"].values():
        for key in (key for key in figures if key.startswith("loss/")):
            sums[key[5:].partition(".")[0]] += figures[key]
    return {label: value for label, value in sums.items() if label not in (LABELS, "own")}


# The paper's GenDD head is too large to train here; test_gendd.py runs that preset at a smaller width.
@pytest.mark.parametrize(
    "name", [name for name in REGISTRY.table("recipes") if not name.startswith(("gendd-", "multi"))]
)
def test_it_learns_and_each_of_its_losses_moves_the_student(name, teacher, digits):
    recipe = load_recipe(name, REGISTRY)
    result = trained(recipe, teacher, digits, 3)
    assert result.metrics["val_top1"] > 75
    assert (result.student(digits.tensors[0]).argmax(1) == digits.tensors[1]).float().mean() > 0.75
    # A recipe with no labels has shown by now that its source works.
    if (found := terms(result)) and any(LABELS in member.active for member in recipe.students.values()):
        for label, idle in terms(trained(muted(recipe), teacher, digits, 3)).items():
            assert found[label] < 0.99 * idle / (1 if label == "online" else MUTE), label


def test_label_smoothing_caps_the_confidence(teacher, digits):
    students = (trained(name, None, digits, 2).student for name in ("label-smoothing", "alone"))
    smoothed, plainly = (student(digits.tensors[0]).softmax(1).amax(1).median() for student in students)
    assert smoothed < 0.93 < plainly
