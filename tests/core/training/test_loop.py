from dataclasses import replace

import pytest
import torch
from tensors import DENSE_ONLY, REGISTRY

from stillroom import StillroomError
from stillroom._specimens import Specimen
from stillroom.core.compute.runtime import Runtime
from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.config.settings import RuntimeSettings, TrainSettings
from stillroom.core.registry import Registry
from stillroom.core.training.checkpoints import load_checkpoint
from stillroom.core.training.cohort import Cohort
from stillroom.core.training.loop import train
from stillroom.core.training.optimizers import Optimizers, rate_factor
from stillroom.plugin import KnowledgeSource, hookimpl


def stop_after(epoch):
    def stop(record):
        if record["epoch"] == epoch:
            raise KeyboardInterrupt

    return stop


def assert_same(first, second):
    torch.testing.assert_close(first.network.state_dict(), second.network.state_dict(), rtol=0, atol=0)


# test_contract.py resumes each source by itself, so of the recipes that are one source a few are enough here.
COMPOSED = sorted(set(REGISTRY.table("recipes")) - {*REGISTRY.table("knowledge"), "gendd-paper", *DENSE_ONLY})


@pytest.mark.parametrize("recipe", [*COMPOSED, "crd", "gendd", "teacher-free"])
def test_two_epochs_and_two_more_equal_four(recipe, tmp_path):
    specimen = Specimen(recipe, REGISTRY, epochs=4)
    settings = TrainSettings(epochs=4, batch_size=16, optimizer="sgd", lr=0.001, keep="last")
    with pytest.raises(KeyboardInterrupt):
        train(specimen.job(folder=tmp_path, train=settings), on_epoch=stop_after(2))
    first_epoch = load_checkpoint(tmp_path)["state"]["history"][0]
    resumed = train(specimen.job(folder=tmp_path, train=settings))
    assert resumed.history[0] == first_epoch
    assert_same(resumed, train(specimen.job(train=settings)))


@pytest.mark.parametrize(
    "damage", [lambda content: content[:500], lambda content: content[:9000] + b"x" * 999 + content[9999:]]
)
def test_a_damaged_checkpoint_falls_back_to_the_one_before(damage, tmp_path):
    specimen = Specimen("crd", REGISTRY, epochs=4)
    with pytest.raises(KeyboardInterrupt):
        train(specimen.job(folder=tmp_path), on_epoch=stop_after(3))
    (tmp_path / "checkpoint.pt").write_bytes(damage((tmp_path / "checkpoint.pt").read_bytes()))
    assert len(load_checkpoint(tmp_path)["state"]["history"]) == 2
    assert_same(train(specimen.job(folder=tmp_path)), train(specimen.job()))


def test_a_nan_stops_the_run_names_the_term_and_keeps_the_last_good_checkpoint(tmp_path):
    class Souring(KnowledgeSource):
        def forward(self, student, teacher, batch):
            return {
                "fine": student.logits.mean(),
                "sour": student.logits.mean() * (1 if batch.progress < 0.5 else torch.nan),
            }

    class Plugin:
        @hookimpl
        def stillroom_knowledge(self):
            return {"milk": Souring}

    with pytest.raises(StillroomError, match=r'"milk\.sour" of "student" became nan in epoch 3'):
        train(Specimen({"sources": {"hinton": 1, "milk": 1}}, Registry([Plugin()]), epochs=4).job(folder=tmp_path))
    saved = load_checkpoint(tmp_path)
    assert len(saved["state"]["history"]) == 2
    assert all(value.isfinite().all() for value in saved["cohort"].values())


@pytest.mark.parametrize(
    ("schedule", "expected"),
    [("linear", [0.75, 0.25]), ("cosine", [0.8536, 0.1464]), ("step", [1, 0.01]), ("constant", [1, 1])],
)
def test_schedules(schedule, expected):
    settings = TrainSettings(schedule=schedule, warmup=0.2)
    found = [rate_factor(settings, step, 100) for step in (0, 9, 20, 40, 80)]
    assert found == pytest.approx([0.05, 0.5, 1, *expected], abs=1e-4)


@pytest.mark.parametrize("optimizer", ["muon", "sgd", "adam", "adamw"])
@pytest.mark.parametrize("precision", ["fp32", "bf16"])
def test_each_optimizer_learns(optimizer, precision):
    settings = TrainSettings(epochs=12, batch_size=16, optimizer=optimizer, lr=0.02)
    assert train(Specimen("alone", REGISTRY, 3, 48, precision=precision).job(train=settings)).metrics["val_top1"] > 90


def test_the_best_member_at_its_best_epoch_is_kept():
    job = Specimen("modreduce", REGISTRY, epochs=5).job()
    trained = train(job.with_settings(keep="best", lr=0.05))
    every = [epoch["members"][name]["val_top1"] for epoch in trained.history for name in job.recipe.students]
    assert trained.metrics["val_top1"] == max(every) > min(every)


def test_a_cohort_of_twins_keeps_the_first():
    job = Specimen("mutual", REGISTRY).job()

    def twin(member, place):
        torch.manual_seed(0)
        return job.build_student(member, place)

    trained = train(replace(job, build_student=twin))
    assert trained.history[-1]["members"]["first"] == trained.history[-1]["members"]["second"]
    assert trained.member == "first"


@pytest.mark.slow  # torch.compile starts processes.
def test_without_a_compiler_training_goes_on(monkeypatch):
    monkeypatch.setattr("torch._inductor.config.cpp.cxx", ("/no/such/compiler",))
    monkeypatch.setattr("torch._inductor.config.force_disable_caches", True)
    job = Specimen("hinton", REGISTRY).job()
    assert_same(train(replace(job, runtime=job.runtime.model_copy(update={"compile": "on"}))), train(job))


def test_an_absent_device_is_explained():
    with pytest.raises(StillroomError, match=r'runtime\.device: "cuda:99" is not available'):
        train(Specimen("alone", REGISTRY).job(runtime=RuntimeSettings(device="cuda:99")))


def test_muon_and_a_primed_source_resume_too(tmp_path):
    job = Specimen("standard", REGISTRY).job(train=TrainSettings(epochs=4, keep="last"), is_pretrained=True)
    with pytest.raises(KeyboardInterrupt):
        train(replace(job, folder=tmp_path), on_epoch=stop_after(2))
    assert_same(train(replace(job, folder=tmp_path)), train(job))


@pytest.mark.parametrize("key", ["epochs", "batch_size"])
def test_a_phase_refuses_what_it_cannot_change_but_a_stored_recipe_still_opens(key):
    recipe = {"sources": {"hinton": 1}, "phases": [{"train": {key: 4, "lr": 0.5}}]}
    with pytest.raises(StillroomError, match=rf"phases\.main\.train\.{key}: it cannot change"):
        load_recipe(recipe, REGISTRY)
    assert load_recipe(recipe | {"version": 1}, REGISTRY).phases[0].train == {"lr": 0.5}


def test_fp16_scales_its_loss_and_resumes_with_the_same_scale(tmp_path):
    """Without the scale, gradients of so small a loss round to zero in fp16."""
    specimen = Specimen({"sources": {"cross-entropy": 1e-7}}, REGISTRY, epochs=2)
    settings = TrainSettings(epochs=2, batch_size=16, optimizer="sgd", lr=1e5, weight_decay=0, keep="last", clip=1)

    def job(precision, **changes):
        return specimen.job(train=settings, runtime=RuntimeSettings(device="cpu", precision=precision), **changes)

    with pytest.raises(KeyboardInterrupt):
        train(job("fp16", folder=tmp_path), on_epoch=stop_after(1))
    assert load_checkpoint(tmp_path)["scaler"]["_growth_tracker"] > 0
    resumed = train(job("fp16", folder=tmp_path))
    assert_same(resumed, train(job("fp16")))
    losses = [each.history[-1]["members"]["student"]["train_loss"] for each in (resumed, train(job("fp32")))]
    assert losses[0] == pytest.approx(losses[1], rel=0.01)


@pytest.mark.parametrize("overflowing", [0, -1])
@pytest.mark.parametrize("value", [torch.inf, torch.nan])
def test_an_fp16_overflow_makes_every_optimizer_skip_the_step(overflowing, value):
    """`gendd` has an optimizer of its own, and clipping joins its gradients with the student's."""
    settings, runtime = TrainSettings(optimizer="sgd", clip=1), RuntimeSettings(device="cpu", precision="fp16")
    job = Specimen("gendd", REGISTRY).job(train=settings, runtime=runtime)
    cohort = Cohort(job, Runtime.choose(runtime))
    optimizers, (own,) = Optimizers(cohort, job.spans[0]), cohort.own_optimizers()
    weights = [next(cohort.students[0].parameters()), own.param_groups[0]["params"][0]]
    before, scale = [weight.clone() for weight in weights], optimizers.scaler.get_scale()
    optimizers.learn(sum(weight.sum() for weight in weights) + value * weights[overflowing].sum(), 0)
    assert all(map(torch.equal, weights, before))
    assert optimizers.scaler.get_scale() == scale / 2
    optimizers.learn(sum(weight.sum() for weight in weights), 1)
    assert all((weight < old).all() for weight, old in zip(weights, before, strict=True))
