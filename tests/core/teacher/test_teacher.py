import logging
import re
import warnings
from dataclasses import replace

import pytest
import torch
from torch.nn import functional as F
from workshop import ingest, write_photos

from stillroom import StillroomError, distill
from stillroom.core.compute.runtime import Runtime
from stillroom.core.config.model_settings import TapSettings
from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.config.settings import Settings
from stillroom.core.contracts.options import merge
from stillroom.core.experiment.experiment import Experiment
from stillroom.core.models.classifier import Classifier
from stillroom.core.registry import Registry
from stillroom.core.teacher.stored import StoredOutputs, StoredTeacher
from stillroom.core.training.batches import Batches
from stillroom.core.training.cohort import Cohort
from stillroom.core.training.loop import train

USUAL = {
    "data": {"augment": ["crop", "flip", "rotation", "cutmix"]},
    "train": {"epochs": 3, "batch_size": 8, "lr": 0.02},
    "runtime": {"device": "cpu", "precision": "fp32"},
}


@pytest.fixture
def experiment(registry, tmp_path):
    data = ingest(write_photos(tmp_path / "photos", numbers=range(60)), tmp_path / "store", validation=0.5)[0]

    def make(**changes):
        bare = Experiment(Settings.model_validate(merge(USUAL, changes)), registry, data)
        return bare.with_teachers([bare.teacher_specs[0].network()])

    return make


def taught(experiment, recipe="modreduce", **changes):
    recipe, cache = load_recipe(recipe, experiment.registry), experiment.data.store.with_name("cache")
    job = experiment.students.job(recipe, cache=cache, runtime=experiment.settings.runtime, **changes)
    batches = Batches(Cohort(job, Runtime.choose(job.runtime)))
    return [(batch, outputs[0]) for epoch in range(3) for _, _, batch, outputs in batches.epoch(epoch)]


@pytest.mark.parametrize(("precision", "tolerance"), [("fp32", 1e-5), ("bf16", 1e-2)])
def test_cached_outputs_are_the_live_teachers_on_the_same_view(precision, tolerance, experiment, tmp_path):
    cached = experiment(runtime={"teacher_cache": "on", "precision": precision})
    taught(cached, seed=5)
    cached.teachers[0].network.forward = None  # From here on only the files can answer.
    live = taught(experiment(runtime={"teacher_cache": "off", "precision": precision}))
    for (batch, found), (same_batch, expected) in zip(taught(cached), live, strict=True):
        assert torch.equal(batch.images, same_batch.images)
        flat = [(outputs.logits, outputs.embedding) for outputs in (found, expected)]
        torch.testing.assert_close(*flat, rtol=tolerance, atol=tolerance / 10)
        torch.testing.assert_close(found.maps, expected.maps, rtol=1e-2, atol=tolerance / 10)  # One step of bf16.


def test_the_cache_keeps_to_its_size_and_mends_a_cut_file(experiment, tmp_path):
    small = experiment(runtime={"cache_gb": 3e-4})
    expected = taught(small, "hinton")
    for seed in range(1, 4):
        taught(small, "hinton", view_seed=seed)
    assert 0 < sum(path.stat().st_size for path in tmp_path.glob("cache/*/*")) <= 3e5 + 132
    taught(small, "hinton")
    for path in tmp_path.glob("cache/*/1.logits.npy"):
        path.write_bytes(path.read_bytes()[:200])
    assert all(torch.equal(a[1].logits, b[1].logits) for a, b in zip(taught(small, "hinton"), expected, strict=True))
    with pytest.raises(StillroomError, match=r"runtime\.cache_gb"):
        taught(experiment(runtime={"cache_gb": 3e-4, "teacher_cache": "on"}))


@pytest.mark.parametrize("damage", ["zeros", "swapped"])
def test_cached_views_that_are_damaged_are_computed_again(experiment, tmp_path, damage):
    expected = taught(made := experiment(), "hinton")
    first, second = (next(tmp_path.glob(f"cache/*/{epoch}.logits.npy")) for epoch in (0, 1))
    content = first.read_bytes()
    first.write_bytes(second.read_bytes() if damage == "swapped" else content[:200] + bytes(40) + content[240:])
    assert all(torch.equal(a[1].logits, b[1].logits) for a, b in zip(taught(made, "hinton"), expected, strict=True))


def test_an_int8_teacher_is_near_the_real_one_and_has_its_own_files(experiment, tmp_path):
    exact, small = taught(experiment(), "crd"), experiment(runtime={"teacher_int8": "on"})
    for (_, found), (_, wanted) in zip(taught(small, "crd"), exact, strict=True):
        assert 0 < (found.logits - wanted.logits).norm() < 0.1 * wanted.logits.norm()
        assert 0 < (found.embedding - wanted.embedding).norm() < 0.1 * wanted.embedding.norm()
    assert len(list(tmp_path.glob("cache/*"))) == 2
    found, wanted = (
        torch.cat([x.flatten() for x in taught(each, "standard")[0][1].maps]) for each in (small, experiment())
    )
    assert 0 < (found - wanted).norm() < 0.1 * wanted.norm()


def test_a_long_run_in_fp32_gets_its_teacher_from_onnx_runtime(experiment):
    short, long = (experiment(train={"epochs": n, "batch_size": 7}, runtime={"teacher_cache": "off"}) for n in (3, 1e5))
    for (_, found), (_, wanted) in zip(taught(long, "standard"), taught(short, "standard"), strict=True):
        assert not torch.equal(found.embedding, wanted.embedding)
        torch.testing.assert_close(found.logits, wanted.logits, rtol=1e-4, atol=1e-5)
        torch.testing.assert_close(found.maps, wanted.maps, rtol=1e-2, atol=1e-5)


def test_a_teacher_runs_in_int8_on_a_dataset(caplog):
    images = torch.utils.data.TensorDataset(torch.rand(24, 3, 8, 8), torch.arange(24) % 2)
    model = torch.nn.Sequential(torch.nn.Conv2d(3, 4, 3), torch.nn.ReLU(), torch.nn.Flatten(), torch.nn.Linear(144, 2))
    logger = logging.getLogger("stillroom.core.teacher.backends")
    logger.addHandler(caplog.handler)
    with caplog.at_level(logging.INFO, logger.name), warnings.catch_warnings(action="ignore"):
        distill(model, model, images, epochs=1, settings={"runtime": {"teacher_int8": "on", "device": "cpu"}})
    logger.removeHandler(caplog.handler)
    assert "it runs in int8" in caplog.text


class Undecided(torch.nn.Module):
    def forward(self, x):
        return x if x.sum() > 0 else -x


@pytest.mark.parametrize("fault", ["cannot be traced", "needs its precision"])
def test_a_teacher_that_int8_would_spoil_is_left_as_it_is(fault, experiment):
    def outputs(switch):
        bare = experiment(runtime={"teacher_int8": switch, "teacher_cache": "off"})
        layers = [torch.nn.Conv2d(3, 2, 1), torch.nn.Conv2d(2, 4, 1), torch.nn.Flatten(), torch.nn.Linear(1024, 3)]
        with torch.no_grad():
            if fault == "cannot be traced":
                layers.insert(1, Undecided())
            else:
                layers[0].bias[0], layers[1].weight[:, 0] = 1e4, 0  # One unused channel takes the whole range.
        network = Classifier(
            torch.nn.Sequential(*layers), bare.teacher_specs[0].network().spec, TapSettings(), "teacher"
        )
        return taught(bare.with_teachers([network]), "hinton")[0][1].logits

    found = []
    for switch in ("on", "off"):
        torch.manual_seed(0)
        found.append(outputs(switch))
    assert torch.equal(*found)


def test_only_a_teacher_of_convolutions_has_work_that_a_copy_would_speed_up(experiment):
    # 2 * 9 * (3 * 64 * 32^2 + 64 * 128 * 16^2 + 128 * 256 * 8^2 + (256 + 512) * 512 * 4^2)
    assert experiment(teacher={"model": "vgg8", "size": 32}).teachers[0].work == 192_282_624
    dense = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(768, 3))
    network = Classifier(dense, experiment().teacher_specs[0].network().spec, TapSettings(), "teacher")
    assert experiment().with_teachers([network]).teachers[0].work == 0


def test_a_run_that_goes_on_without_a_teacher_sees_new_views(experiment, tmp_path):
    def first_views(recipe, **changes):
        job = (own := experiment()).students.job(load_recipe(recipe, own.registry), **changes)
        return next(Batches(Cohort(job, Runtime.choose(job.runtime))).epoch(0))[2].images

    assert torch.equal(first_views("alone"), first_views("hinton", start=tmp_path))
    assert not torch.equal(first_views("alone"), first_views("alone", start=tmp_path))


def test_each_network_sees_the_same_view_at_its_own_size_and_normalisation(experiment):
    own = experiment(teacher={"size": 24, "mean": 0.2, "std": 0.7})
    alone = own.teacher_specs[0].network().module.eval()
    for batch, outputs in taught(own, "hinton"):
        resized = F.interpolate(batch.images, 24, mode="bilinear", antialias=True)
        assert batch.images.shape[2:] == (16, 16)
        torch.testing.assert_close(outputs.logits, alone((resized - 0.2) / 0.7))


def test_a_teacher_that_does_not_know_the_data_is_flagged_with_its_accuracy(experiment):
    untrained = experiment(train={"epochs": 8})
    (doubt,) = untrained.teachers[0].warnings(untrained.data, Registry().task("classification"))
    assert re.search(r"accuracy of [234]\d\.\d%", doubt)
    good = train(replace(untrained.teacher_specs[0].job(), teachers=())).network
    assert untrained.with_teachers([good]).teachers[0].warnings(untrained.data, Registry().task("classification")) == []
    for parameter in good.classifier.parameters():
        parameter.data = parameter.data.roll(1, 0)
    (doubt,) = untrained.with_teachers([good]).teachers[0].warnings(untrained.data, Registry().task("classification"))
    count = len(untrained.data.validation)
    assert f"accuracy of 0.0% on {count} validation images, but 100.0% with its classes in another order" in doubt


def test_stored_outputs_teach_as_the_live_network_does_on_plain_images(experiment):
    live = experiment(data={"augment": []})
    data, teacher = live.data, live.teachers[0]
    splits = {x.name: teacher.outputs(x, len(x), embeddings=True) for x in (data.train, data.validation)}
    stored = StoredTeacher(StoredOutputs(splits))
    recipe = load_recipe({"sources": {"hinton": 1, "rkd": 1}, "train": {"optimizer": "sgd"}}, live.registry)
    expected, found = (train(live.students.job(recipe, teachers=[each])) for each in (teacher, stored))
    torch.testing.assert_close(found.network.state_dict(), expected.network.state_dict(), rtol=0.01, atol=1e-3)
    with pytest.raises(StillroomError, match="needs the teacher's maps"):
        train(live.students.job(load_recipe("attention", live.registry), teachers=[stored]))
