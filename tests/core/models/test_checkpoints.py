"""Weights as trainers and libraries leave them."""

import argparse
import json
import os
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
import torch
from networks import NAMES, REGISTRY, assembled, logits, reloaded
from omegaconf import OmegaConf
from safetensors.torch import save_file
from torch import nn
from torchvision import models

from stillroom import StillroomError
from stillroom.core.config.model_settings import TeacherSettings
from stillroom.core.contracts.model import IMAGENET
from stillroom.core.models.inputs import DataSpec
from stillroom.core.models.loading import is_trained_here
from stillroom.core.models.source import ModelSource


def state(prefix="", seed=0):
    torch.manual_seed(seed)
    return {prefix + key: value for key, value in assembled(True).module.state_dict().items()}


def loaded(content, folder, **settings):
    torch.save(content, folder / "last.ckpt")
    return assembled(weights=folder / "last.ckpt", **settings)


class AttributeDict(dict):
    def __setstate__(self, state):
        raise AssertionError("The file's classes must not be built.")


def test_a_lightning_checkpoint(tmp_path):
    options = AttributeDict(lr=0.1, loss=nn.CrossEntropyLoss(torch.ones(3)), config=OmegaConf.create({"a": [1]}))
    options.note = "anything"
    weights = state("backbone.") | {"criterion.weight": torch.ones(3)}
    callbacks = {"ModelCheckpoint": {"best_model_score": torch.tensor(0.5), "dirpath": Path("runs")}}
    network = loaded({"state_dict": weights, "hyper_parameters": options, "callbacks": callbacks}, tmp_path)
    torch.testing.assert_close(network.module.state_dict(), state())
    assert 'took "state_dict.backbone"' in network.info.notes[0]
    assert "Left out: criterion.weight" in network.info.notes[0]


@pytest.mark.parametrize("is_zipped", [True, False])
def test_a_training_checkpoint_gives_its_averaged_weights_unless_told_otherwise(is_zipped, tmp_path):
    content = {"args": argparse.Namespace(lr=0.1), "state_dict": state(), "state_dict_ema": state("module.", 1)}
    content |= {"metric": np.float64(71), "log": defaultdict(list, loss=[np.ones(2)])} if is_zipped else {}
    torch.save(content, path := tmp_path / "best.pth.tar", _use_new_zipfile_serialization=is_zipped)
    network = assembled(weights=path)
    torch.testing.assert_close(network.module.state_dict(), state(seed=1))
    assert 'took "state_dict_ema.module" from best.pth.tar. It also holds "state_dict"' in network.info.notes[0]
    torch.testing.assert_close(assembled(weights=path, weights_key="state_dict").module.state_dict(), state())
    with pytest.raises(StillroomError, match='Did you mean "state_dict"'):
        assembled(weights=path, weights_key="state_dic")


def test_a_head_behind_dropout_is_found(tmp_path):
    moved = {key.replace("classifier", "classifier.1"): value for key, value in state().items()}
    torch.testing.assert_close(loaded(moved, tmp_path).module.state_dict(), state())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: state("net.") | {"net.stage4.0.weight": torch.ones(1)}, "1 not in the model: stage4.0.weight"),
        (lambda: assembled(True).module, "not plain tensors"),
        (lambda: {"epoch": 3}, "holds no weights"),
    ],
)
def test_what_is_not_this_models_weights_is_refused(content, message, tmp_path):
    with pytest.raises(StillroomError, match=message):
        loaded(content(), tmp_path)


def test_googlenet_keeps_its_own_input_transform(tmp_path):
    published = models.googlenet(num_classes=3, transform_input=True, init_weights=False).eval()
    nn.init.normal_(published.fc.weight, std=1e3)
    with torch.no_grad():
        published.train()(torch.randn(2, 3, 32, 32))
    network = loaded(published.state_dict(), tmp_path, model="torchvision:googlenet")
    with torch.no_grad():
        assert network(network.probe()).logits.equal(published.eval()(network.preprocess(network.probe())))
    assert (network.spec.mean, network.spec.std) == IMAGENET
    assert reloaded(network, tmp_path / "saved").module.transform_input


def test_a_timm_folder_brings_its_architecture_names_and_normalisation(tmp_path):
    first = assembled(True, model="timm:test_resnet", mean=0.1, std=0.3)
    save_file(first.module.state_dict(), tmp_path / "model.safetensors")
    published = {"mean": [0.1] * 3, "std": [0.3] * 3, "input_size": [3, 32, 32]}
    config = {"architecture": "test_resnet", "label_names": ["Cat", "ant", "bee"], "pretrained_cfg": published}
    (tmp_path / "config.json").write_text(json.dumps(config))
    network = assembled(weights=tmp_path)
    torch.testing.assert_close(logits(network), logits(first)[:, [1, 2, 0]])
    reloaded(network, tmp_path / "saved")


def test_an_export_teaches_by_its_class_names(tmp_path):
    first = reloaded(assembled(True), tmp_path)
    torch.testing.assert_close(logits(assembled(names=("CAT", "ant"), weights=tmp_path)), logits(first)[:, [2, 0]])
    assert "no class named Katze" in assembled(names=("ant", "bee", "Katze"), weights=tmp_path).info.warnings[0]
    with pytest.raises(StillroomError, match="another order, but none named Katze"):
        assembled(names=("Katze", "ant", "bee"), weights=tmp_path)


def test_saved_weights_follow_the_umask(tmp_path):
    before = os.umask(0o027)
    try:
        reloaded(assembled(True), tmp_path)
    finally:
        os.umask(before)
    assert (tmp_path / "model.safetensors").stat().st_mode == (tmp_path / "model.json").stat().st_mode


FACTORIES = """
import torch
from torch import nn

def fresh():
    return nn.Sequential(nn.Conv2d(3, 4, 3), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(4, 3))

def finished():
    model = fresh()
    model.load_state_dict(torch.load("weights.pt"))
    return model

def seeded():
    torch.manual_seed(0)
    return fresh()

def new_head():
    model = finished()
    model[3] = nn.Linear(4, 3)
    return model

def frozen():
    return fresh().requires_grad_(False)
"""


def test_a_factory_whose_model_is_finished_is_not_trained_again(here, monkeypatch):
    (here / "own_factories.py").write_text(FACTORIES)
    monkeypatch.syspath_prepend(here)
    torch.save(assembled(True, model="own_factories:fresh").module.state_dict(), "weights.pt")

    def trains(name, classes=3, **settings):
        data_spec = DataSpec(classes, (8, 8), (0.0,) * 3, (1.0,) * 3, NAMES)
        named = TeacherSettings(model=f"own_factories:{name}", **settings)
        return is_trained_here(ModelSource(named, data_spec, REGISTRY, "teacher"))

    assert not trains("finished")
    assert all(map(trains, ["fresh", "seeded", "new_head"]))
    assert trains("finished", finetune=True)
    assert trains("finished", classes=5)
    with pytest.raises(StillroomError, match="wholly frozen"):
        assembled(True, model="own_factories:frozen")
