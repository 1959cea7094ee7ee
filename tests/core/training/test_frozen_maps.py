from dataclasses import replace

import pytest
import timm
import torch
from torch import nn

from stillroom._specimens import Specimen, cnn, wrapped
from stillroom.core.compute.runtime import Runtime
from stillroom.core.config.settings import RuntimeSettings
from stillroom.core.teacher.onnx_copy import OnnxCopy
from stillroom.core.training.cohort import Cohort
from stillroom.core.training.loop import train


class WithShortcut(nn.Module):
    """A layer that learns reads the image itself."""

    def __init__(self):
        super().__init__()
        self.body, self.shortcut = cnn(10, 16, 2), nn.Linear(3, 10)

    def forward(self, images):
        return self.body(images) + self.shortcut(images.mean((2, 3)))


MODELS = {
    "efficientnet": lambda: timm.create_model("test_efficientnet", num_classes=10),
    "resnet": lambda: timm.create_model("test_resnet", num_classes=10),
}


@pytest.fixture
def job(registry, monkeypatch):
    monkeypatch.setattr("stillroom.core.teacher.backends._LEAST_WORK", 0)

    def make(model, recipe="alone", freeze=2, int8="off", **changes):
        made = Specimen(recipe, registry).job(build_student=lambda *_: wrapped(model()), is_pretrained=True)
        runtime = RuntimeSettings(device="cpu", precision="fp32", teacher_int8=int8)
        return replace(made.with_settings(freeze=freeze), runtime=runtime, **changes)

    return make


@pytest.fixture
def copied(monkeypatch):
    """The size of each batch that ONNX Runtime is given."""
    sizes, real = [], OnnxCopy.__call__
    monkeypatch.setattr(OnnxCopy, "__call__", lambda self, x, *rest: sizes.append(len(x)) or real(self, x, *rest))
    return sizes


@pytest.mark.parametrize(("name", "int8", "error"), [("efficientnet", "off", 0.02), ("resnet", "on", 0.2)])
@pytest.mark.parametrize("recipe", ["alone", "attention"])
def test_a_step_takes_the_frozen_maps_from_a_copy_and_scoring_does_not(job, copied, name, int8, error, recipe):
    cohort = Cohort(made := job(MODELS[name], recipe, int8=int8), Runtime.choose(made.runtime)).train()
    (student,), views = cohort.students, torch.rand(6, 3, 16, 24, generator=torch.Generator().manual_seed(0))
    wanted, seen = student.features(views, range(3)), []
    first = next(layer for layer in student.modules() if isinstance(layer, nn.Conv2d))
    with cohort.tapped():
        found = student(views)
        assert copied[-1] == 6
        copied.clear()
        student.eval()(views)
        assert not copied
        first.register_forward_hook(lambda layer, inputs, output: seen.append(len(output)))
        cohort.train()
        student(views)
    assert not any(seen)
    assert (found.logits - wanted.logits).norm() < error * wanted.logits.norm()
    assert found.maps[0].shape == (wanted.maps[0].shape if recipe == "attention" else (0,))
    assert not any("forward" in vars(layer) for layer in student.modules())


def test_a_network_that_reads_past_its_frozen_stages_trains_as_usual(job, copied):
    assert train(job(WithShortcut, freeze=1)).history
    assert not copied


def test_trials_share_the_stored_maps_and_the_cache_changes_no_weight(job, copied, tmp_path):
    trial = job(MODELS["resnet"], is_trial=True)
    trial = replace(trial, data=replace(trial.data, digest="the same images"))
    weights = [train(each).network.state_dict() for each in (trial, replace(trial, cache=tmp_path))]
    copied.clear()
    weights.append(train(replace(trial, cache=tmp_path)).network.state_dict())
    assert not copied
    for other in weights[1:]:
        torch.testing.assert_close(other, weights[0], rtol=0, atol=0)

    cut, *others = tmp_path.rglob("*.npy")
    cut.write_bytes(b"cut short")
    for path in others:
        path.write_bytes(path.read_bytes()[:128].ljust(path.stat().st_size, b"\0"))
    torch.testing.assert_close(train(replace(trial, cache=tmp_path)).network.state_dict(), weights[0], rtol=0, atol=0)
    copied.clear()
    train(replace(trial, cache=tmp_path, seed=1))  # Other first weights.
    assert copied


def test_stored_maps_are_not_shared_with_a_model_of_other_options(job, copied, tmp_path):
    trial = job(MODELS["resnet"], is_trial=True, cache=tmp_path)
    train(trial := replace(trial, data=replace(trial.data, digest="the same images")))

    def other(*_):
        network = trial.build_student()
        network.info.options = {"gain": 2}
        return network

    copied.clear()
    train(replace(trial, build_student=other))
    assert copied
