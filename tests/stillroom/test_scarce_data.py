"""Training on rare classes, few labels and deep pixels."""

import json

import numpy as np
import pytest
import torch
from scenes import save
from workshop import TINY

from stillroom import distill
from stillroom.core.contracts.knowledge import Batch
from stillroom.core.training.batches import rarity_offsets
from stillroom.flows.report.verdict import verdict

pytestmark = pytest.mark.filterwarnings("ignore:There are too few images")
SETTINGS = {key: TINY[key] for key in ("teacher", "search", "runtime")} | {"train": {"epochs": 1, "batch_size": 8}}


def test_a_rare_class_is_learnt_as_if_it_were_a_fifth_as_common_as_the_commonest():
    assert rarity_offsets(np.array([100, 20, 0])) is None
    labels = torch.tensor([0] * 400 + [1] * 12)
    offsets = torch.from_numpy(rarity_offsets(np.array([400, 12])))
    batch = Batch(torch.empty(0), labels, torch.eye(2)[labels], torch.arange(412), offsets=offsets)
    logits = torch.tensor([5.0, 1.0]).log().requires_grad_()
    batch.cross_entropy(logits.expand(412, 2)).backward()
    assert logits.grad.abs().max() < 1e-6


def test_the_headline_names_a_class_that_is_never_found():
    metrics = {"metric": "top1", "student": {"top1": 97.6}, "gain": None, "score_kind": "accuracy"}
    metrics |= {"test_images": 42, "interval": {"low": 87.7, "high": 99.6}}
    assert verdict(metrics | {"never_found": ["crack"]}).endswith("It never found the class crack in the test images.")
    assert "never" not in verdict(metrics | {"never_found": []})


def test_one_deep_image_of_each_class_trains_and_the_export_has_their_range(tmp_path):
    for label in range(3):
        save(
            tmp_path / f"set/{label}/0.png",
            np.linspace(1000, 1500 + 500 * label, 256).reshape(16, 16).astype(np.uint16),
        )
    student = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(256, 3))
    distill("auto", student, tmp_path / "set", settings=SETTINGS).export(tmp_path / "export")
    assert json.loads((tmp_path / "export/model.json").read_text())["pixel_range"] == [1000, 2500]
