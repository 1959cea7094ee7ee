import pytest
import torch
from torch import nn

from stillroom.core.config.model_settings import TapSettings
from stillroom.core.contracts.model import InputSpec
from stillroom.core.models.classifier import Classifier
from stillroom.core.training.calibration import rescale


@pytest.mark.parametrize(("last", "factor"), [(nn.Identity(), 4), (nn.LogSoftmax(1), 4), (nn.Tanh(), 1)])
def test_only_a_classifier_that_gives_the_logits_is_scaled(last, factor):
    torch.manual_seed(0)
    module = nn.Sequential(nn.Conv2d(1, 2, 3), nn.Flatten(), nn.Linear(8, 3), last)
    before = module[2].weight.clone()
    network = Classifier(module, InputSpec((4, 4), (0.0,), (1.0,)), TapSettings(classifier="2"), "student")
    assert rescale(network, 4) == (factor == 4)
    assert torch.equal(module[2].weight, factor * before)
