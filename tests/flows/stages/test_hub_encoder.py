"""A frozen encoder from a hub is loaded once for the plan and the teacher's pass, and is not copied."""

import encoders
import pytest
import torch
import transformers
from hub_server import point_at, serving
from safetensors.torch import load_file
from scenes import write_masks
from workshop import run_here, write_project

from stillroom.core.files import read_json
from stillroom.core.models.saved import load_network
from stillroom.core.training.teacher_spec import TeacherSpec

SIZES = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2}
CONFIG = transformers.ViTConfig(**SIZES, image_size=32, patch_size=8, num_labels=5)


@pytest.mark.parametrize(
    ("kind", "source"),
    [
        (transformers.ViTModel, "photos"),
        (transformers.ViTForImageClassification, "photos"),
        (transformers.ViTModel, "masks"),
    ],
)
def test_it_is_stored_as_its_revision_and_our_head(kind, source, here, monkeypatch):
    kind(CONFIG).save_pretrained(here / "hub/someone/net")
    write_masks(here / "masks", count=30)
    write_project(here, data={"source": source}, teacher={"model": "someone/net", "options": None, "size": 64})
    built, build = [], TeacherSpec.network
    monkeypatch.setattr(TeacherSpec, "network", lambda spec: built.append(build(spec)) or built[-1])
    with serving(here / "hub") as hub:
        point_at(hub.url, here / "cache", monkeypatch)
        project = run_here(stages=["data", "plan", "teacher"], tracked=False)
        kind(CONFIG).save_pretrained(here / "hub/someone/net")  # The hub moves on to other weights.
        hub.commit = "b" * 40
        again = load_network(folder := here / "artifacts/teacher/models/0", project.registry, "teacher")
    (fitted,) = built
    assert read_json(folder / "model.json")["published"] == {"revision": "a" * 40}
    assert [key for key in load_file(folder / "model.safetensors") if "attention" in key] == []
    with torch.no_grad():
        torch.testing.assert_close(again(again.probe()).logits, fitted.eval()(fitted.probe()).logits)


def test_an_encoder_with_no_revision_is_stored_whole(here):
    write_project(here, teacher={"model": "colours", "options": None}, plugins=[encoders.__file__])
    run_here(stages=["data", "teacher"], tracked=False)
    assert "backbone.gain.weight" in load_file(here / "artifacts/teacher/models/0/model.safetensors")
