import pytest
import torch
from torch import nn

from stillroom.core.config.model_settings import TapSettings
from stillroom.core.networks.inputs import InputSpec
from stillroom.core.networks.network import Network
from stillroom.core.training.calibration import best_scale, rescale


def test_the_scale_that_made_the_labels_is_found():
    torch.manual_seed(0)
    logits = 2 * torch.randn(5000, 6)
    labels = torch.multinomial(logits.softmax(1), 1)[:, 0]
    assert best_scale(logits / 20, labels) == pytest.approx(20, rel=0.1)


def test_a_flawless_split_does_not_make_it_certain():
    logits = torch.eye(2).repeat(50, 1)
    scale = best_scale(logits, logits.argmax(1))
    assert (scale * logits[0]).softmax(0)[0] == pytest.approx(1 - 0.5 / 101, abs=0.002)


@pytest.mark.parametrize(("last", "factor"), [(nn.Identity(), 4), (nn.LogSoftmax(1), 4), (nn.Tanh(), 1)])
def test_only_a_classifier_that_gives_the_logits_is_scaled(last, factor):
    torch.manual_seed(0)
    module = nn.Sequential(nn.Conv2d(1, 2, 3), nn.Flatten(), nn.Linear(8, 3), last)
    before = module[2].weight.clone()
    network = Network(module, InputSpec((4, 4), (0.0,), (1.0,)), TapSettings(classifier="2"), "student")
    assert rescale(network, 4) == (factor == 4)
    assert torch.equal(module[2].weight, factor * before)
