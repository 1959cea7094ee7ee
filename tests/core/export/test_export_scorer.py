import numpy as np
import pytest
import torch
from exports import write_export
from workshop import picture, write_photos

from stillroom.core.export.adding import add_targets
from stillroom.core.export.export_scorer import ExportScorer
from stillroom.core.export.exported_model import ExportedModel
from stillroom.core.export.formats import OneTensor
from stillroom.core.export.targets import Written
from stillroom.core.models.card import read_card

pytestmark = pytest.mark.slow


def test_the_checks_of_a_target_shrink_to_the_time_that_is_left(registry, tmp_path, machine, monkeypatch):
    network = write_export(export := tmp_path / "export", registry)
    assert add_targets(export, ["onnx"], write_photos(tmp_path / "photos", numbers=range(4)), registry).failures == {}
    labels = torch.arange(600) // 200
    pixels = np.stack([picture(int(label), number) for number, label in enumerate(labels)])
    scorer = ExportScorer(
        OneTensor(network.release()), read_card(export), registry.task("classification"), pixels, labels
    )
    logits = ExportedModel.logits

    def slow_logits(model, batch):
        machine.work(0.25 * len(batch))
        return logits(model, batch)

    monkeypatch.setattr(ExportedModel, "logits", slow_logits)
    hurried = scorer.of_targets(export, ["onnx"], Written(), registry, deadline=80)["onnx"]
    assert machine.seconds == pytest.approx(80, abs=8.1)
    for figures in (hurried, hurried["int8"]):
        assert (figures["top1"], figures["agreement"]) == (None, 100)
        assert figures["checked_images"] == pytest.approx(160, abs=32)
    whole = scorer.of_targets(export, ["onnx"], Written(), registry, deadline=machine.seconds + 320)["onnx"]
    assert (whole["top1"], whole["int8"]["top1"], "checked_images" in whole) == (100, 100, False)
