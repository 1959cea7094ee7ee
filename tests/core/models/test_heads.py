import json

import pytest
import torch
from networks import assembled, logits, reloaded
from safetensors.torch import load_file
from torch import nn
from workshop import SHARED, needs_shared

from stillroom import StillroomError
from stillroom._specimens import cnn
from stillroom.core.models.training_signs import looks_trained

TWO_HEADS = {"model": "timm:deit_tiny_distilled_patch16_224", "options": {"img_size": 32, "depth": 1}}


@needs_shared
def test_published_features_start_a_student_but_cannot_teach(tmp_path):
    settings = {"model": "torchvision:mobilenet_v2", "weights": SHARED / "data/mobilenet_v2_features.safetensors"}
    network = assembled(True, **settings)
    for key, value in load_file(settings["weights"]).items():
        assert network.module.state_dict()[key].equal(value.to(network.module.state_dict()[key].dtype))
    assert "has no head, so classifier.1 starts new" in network.info.notes[0]
    assert (network.info.is_pretrained, network.info.published_size, network.shapes.classes) == (True, (224, 224), 3)
    assert looks_trained(network.module)
    with pytest.raises(StillroomError, match=r"no weights for the head.*teacher\.finetune"):
        assembled(**settings)


@pytest.mark.parametrize(
    "settings",
    [
        {"model": "timm:test_resnet", "options": {"num_classes": 0}},
        {"model": "timm:test_nfnet", "options": {"num_classes": 0}},
        {"model": "timm:test_resnet", "options": {"features_only": True}},
        {"model": "timm:test_vit", "options": {"num_classes": 0, "global_pool": "", "img_size": 32}},
    ],
)
def test_a_backbone_gets_a_linear_head(settings, tmp_path):
    backbone = assembled(True, **settings).module.backbone
    torch.save(backbone.state_dict(), tmp_path / "backbone.pt")
    network = assembled(True, weights=tmp_path / "backbone.pt", **settings)
    torch.testing.assert_close(network.module.backbone.state_dict(), backbone.state_dict())
    assert (network.shapes.classes, network.head_names) == (3, ("head",))
    assert reloaded(network, tmp_path / "saved").shapes == network.shapes
    with pytest.raises(StillroomError, match=r"teacher\.finetune"):
        assembled(weights=tmp_path / "backbone.pt", **settings)


@pytest.mark.parametrize(
    ("settings", "heads", "is_linear"),
    [
        (TWO_HEADS, ("head_dist", "head"), True),
        ({"model": "torchvision:squeezenet1_1"}, ("classifier.1",), False),
        ({"model": "convnet"}, ("classifier",), True),
    ],
)
def test_every_head_is_replaced_and_can_be_written(settings, heads, is_linear, tmp_path):
    torch.save(assembled(True, names=tuple("abcde"), **settings).module.state_dict(), tmp_path / "five.pt")
    network = assembled(True, weights=tmp_path / "five.pt", **settings)
    assert network.head_names == heads
    assert [len(head.weight) for head in network.heads] == [3] * len(heads)
    weight, bias = torch.randn(3, network.shapes.embedding), torch.tensor([-1e3, 0, 1])
    assert network.write_classifier(weight, bias) == is_linear
    with network.tapped():
        outputs = network(network.probe())
    assert torch.allclose(outputs.logits, outputs.embedding @ weight.T + bias, atol=1e-3) == is_linear
    reloaded(network, tmp_path / "saved")


def test_another_size_shares_the_module_and_has_its_own_taps():
    network = assembled(True, model="convnet")
    larger = network.with_size((64, 48))
    assert larger.module is network.module
    assert (larger.shapes.maps[-1], network.shapes.maps[-1]) == ((32, 8, 6), (32, 4, 4))
    assert assembled(True, model="keras-student").with_size((64, 64)) is None


def test_the_task_and_its_decision_are_kept(tmp_path):
    network = assembled(True)
    network.info.task, network.info.decision = "multi-label", {"thresholds": [0.1, 0.2, 0.3]}
    again = reloaded(network, tmp_path)
    assert (again.info.task, again.info.decision, again.info.is_pretrained) == (
        "multi-label",
        network.info.decision,
        True,
    )
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 3


def test_a_head_is_kept_unless_its_classes_are_known_to_be_others(tmp_path):
    first = reloaded(assembled(True), tmp_path)
    assert logits(assembled(True, weights=tmp_path)).equal(logits(first))
    assert logits(assembled(True, names=("x", "y", "z"), weights=tmp_path / "model.safetensors")).equal(logits(first))
    other = assembled(True, names=("x", "y", "z"), weights=tmp_path)
    assert not other.heads[0].weight.equal(first.heads[0].weight)
    assert other.module.mix[0].weight.equal(first.module.mix[0].weight)


def test_training_shows_but_a_trial_run_does_not():
    module, plain = cnn(3, 8, 1), nn.Sequential(nn.Linear(4, 4), nn.LayerNorm(4))
    module(torch.rand(2, 3, 8, 8))
    assert not looks_trained(module)
    assert not looks_trained(plain)
    for _ in range(20):
        module(torch.rand(2, 3, 8, 8))
    plain(torch.rand(2, 4)).exp().sum().backward()
    torch.optim.SGD(plain.parameters(), 0.1).step()
    assert looks_trained(module)
    assert looks_trained(plain)
