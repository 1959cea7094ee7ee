from dataclasses import replace

import pytest
import torch
from torch.nn import functional as F
from workshop import ingest, write_photos

from stillroom import StillroomError
from stillroom.core.options import merge
from stillroom.core.recipe import load_recipe
from stillroom.core.settings import Settings
from stillroom.core.training.batches import Batches
from stillroom.core.training.cohort import Cohort
from stillroom.core.training.loop import train
from stillroom.core.training.runtime import Runtime
from stillroom.core.workbench import Workbench

USUAL = {
    "data": {"augment": ["crop", "flip", "rotation", "cutmix"]},
    "train": {"epochs": 3, "batch_size": 8, "lr": 0.02},
    "runtime": {"device": "cpu", "precision": "fp32"},
}


@pytest.fixture
def bench(registry, tmp_path):
    data = ingest(write_photos(tmp_path / "photos", numbers=range(60)), tmp_path / "store", validation=0.5)[0]

    def make(**changes):
        bare = Workbench(Settings.model_validate(merge(USUAL, changes)), registry, data, cache=tmp_path / "cache")
        return bare.with_teachers([bare.teacher_network(0)])

    return make


def taught(bench, recipe="modreduce", **changes):
    job = bench.job(load_recipe(recipe, bench.registry), **changes)
    batches = Batches(Cohort(job, Runtime.choose(job.runtime)))
    return [(batch, outputs[0]) for epoch in range(3) for _, _, batch, outputs in batches.epoch(epoch)]


@pytest.mark.parametrize(("precision", "tolerance"), [("fp32", 1e-5), ("bf16", 1e-2)])
def test_cached_outputs_are_the_live_teachers_on_the_same_view(precision, tolerance, bench, tmp_path):
    cached = bench(runtime={"teacher_cache": "on", "precision": precision})
    taught(cached, seed=5)
    cached.teachers[0].network.forward = None  # From here on only the files can answer.
    live = taught(bench(runtime={"teacher_cache": "off", "precision": precision}))
    for (batch, found), (same_batch, expected) in zip(taught(cached), live, strict=True):
        assert torch.equal(batch.images, same_batch.images)
        torch.testing.assert_close(vars(found), vars(expected), rtol=tolerance, atol=tolerance / 10)


def test_the_cache_keeps_to_its_size_and_mends_a_cut_file(bench, tmp_path):
    small = bench(runtime={"cache_gb": 3e-4})
    expected = taught(small, "hinton")
    for seed in range(1, 4):
        taught(small, "hinton", view_seed=seed)
    assert 0 < sum(path.stat().st_size for path in tmp_path.glob("cache/*/*")) <= 3e5 + 128
    taught(small, "hinton")
    for path in tmp_path.glob("cache/*/1.logits.npy"):
        path.write_bytes(path.read_bytes()[:200])
    assert all(torch.equal(a[1].logits, b[1].logits) for a, b in zip(taught(small, "hinton"), expected, strict=True))
    with pytest.raises(StillroomError, match=r"runtime\.cache_gb"):
        taught(bench(runtime={"cache_gb": 3e-4, "teacher_cache": "on"}))


def test_each_network_sees_the_same_view_at_its_own_size_and_normalisation(bench):
    own = bench(teacher={"size": 24, "mean": 0.2, "std": 0.7})
    alone = own.teacher_network(0).module.eval()
    for batch, outputs in taught(own, "hinton"):
        resized = F.interpolate(batch.images, 24, mode="bilinear", antialias=True)
        assert batch.images.shape[2:] == (16, 16)
        torch.testing.assert_close(outputs.logits, alone((resized - 0.2) / 0.7))


def test_a_teacher_that_does_not_know_the_data_is_flagged_with_its_accuracy(bench):
    untrained = bench(train={"epochs": 8})
    (doubt,) = untrained.teachers[0].doubts(untrained.data)
    assert "accuracy of 33.3%" in doubt
    good = train(replace(untrained.teacher_job(0), teachers=())).network
    assert untrained.with_teachers([good]).teachers[0].doubts(untrained.data) == []
    for parameter in good.classifier.parameters():
        parameter.data = parameter.data.roll(1, 0)
    (doubt,) = untrained.with_teachers([good]).teachers[0].doubts(untrained.data)
    assert "accuracy of 0.0% on 72 validation images, but 100.0% with its classes in another order" in doubt
