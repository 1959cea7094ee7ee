import copy

import pytest
import torch

from stillroom._specimens import images
from stillroom.core.compute.seeds import seeded
from stillroom.core.config.model_settings import ModelSettings
from stillroom.core.models.inputs import DataSpec
from stillroom.core.models.loading import build_network
from stillroom.core.models.source import ModelSource
from stillroom.core.pruning.inherit import can_inherit, inherit

VIEWS, UNSEEN = images(96, 10).tensors[0].split([64, 32])


@pytest.fixture
def build(registry):
    def network(model, mean=0.5, **options):
        with seeded(model):
            data_spec = DataSpec(10, (16, 24), (mean,) * 3, (0.25,) * 3)
            made = build_network(ModelSource(ModelSettings(model=model, options=options), data_spec, registry, "model"))
            for layer in made.modules():
                if isinstance(layer, torch.nn.BatchNorm2d):
                    layer.momentum = 1
            made.train()(VIEWS)
        return made.eval()

    return network


@pytest.mark.parametrize(
    ("teacher", "student"),
    [
        ({"model": "vgg8", "width": 0.25}, {"model": "vgg8", "width": 0.15, "mean": 0.4}),
        ({"model": "resnet14"}, {"model": "resnet8"}),
    ],
)
def test_an_heir_follows_its_teacher_on_unseen_images(teacher, student, build):
    teacher, student = build(**teacher), build(**student)
    wanted = teacher(UNSEEN).logits

    def error():
        return ((student(UNSEEN).logits - wanted).norm() / (wanted - wanted.mean(0)).norm()).item()

    assert error() > 1
    assert inherit(student, teacher, VIEWS)
    assert error() < 0.8
    assert all(parameter.requires_grad for parameter in student.parameters())


@pytest.mark.parametrize("student", [{"model": "resnet8"}, {"model": "vgg8", "width": 0.25}])
def test_a_stranger_or_a_wider_relative_is_left_as_it_was(student, build):
    teacher, student = build("vgg8", width=0.125), build(**student)
    before = copy.deepcopy(student.state_dict())
    assert not can_inherit(student, teacher)
    assert not inherit(student, teacher, VIEWS)
    torch.testing.assert_close(student.state_dict(), before, rtol=0, atol=0)
