"""Files that released versions wrote must open whole. Never regenerate `stored`; add a folder for a new version."""

import json
import shutil
from dataclasses import replace

import pytest
import torch
from workshop import ROOT

from stillroom import StillroomError
from stillroom.core.config.params_file import load_settings
from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.data.store import open_data
from stillroom.core.deploy.predict import predict
from stillroom.core.networks.saved import load_network
from stillroom.core.training.job_builder import JobBuilder
from stillroom.core.training.loop import train

V1 = ROOT / "tests/stored/v1"
EXPECTED = json.loads((V1 / "expected.json").read_text())


def test_an_export(registry):
    network = load_network(V1 / "export", registry, "student")
    torch.testing.assert_close(network(torch.full((1, 3, 8, 8), 0.25)).logits[0], torch.tensor(EXPECTED["logits"]))
    assert next(predict(V1 / "export", [V1 / "red.png"])).label == "red"


def test_params_recipe_store_and_checkpoint_go_on_together(tmp_path):
    settings, registry = load_settings(V1 / "params.yaml")
    builder = JobBuilder(settings, registry, open_data(V1 / "data"))
    job = builder.job(load_recipe(V1 / "recipe.yaml", registry))
    trained = train(replace(job, folder=shutil.copytree(V1 / "checkpoint", tmp_path / "checkpoint")))
    assert trained.history[: len(EXPECTED["history"])] == EXPECTED["history"]
    assert trained.metrics["val_loss"] == pytest.approx(EXPECTED["val_loss"], rel=1e-2)


def test_a_later_format_asks_for_an_upgrade(registry, tmp_path):
    card = shutil.copytree(V1 / "export", tmp_path / "export") / "model.json"
    card.write_text(json.dumps(json.loads(card.read_text()) | {"version": 99}))
    with pytest.raises(StillroomError, match="Upgrade Stillroom"):
        load_network(card.parent, registry, "student")
