"""The methods of KD-Zero's table 2, with their own distance and with a distiller in its place."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from tensors import REGISTRY, batch_for, loss, make, outputs
from torch.nn import functional as F
from workshop import run_here, write_project

from stillroom._specimens import Specimen
from stillroom.core.models.saved import load_network
from stillroom.core.training.loop import train
from stillroom.plugins.knowledge.ae_mkd import min_norm_weights
from stillroom.testing import check_source

METHODS = ["review", "projector-ensemble", "n-to-one", "l2t-ww", "byot", "ae-mkd"]
FOUND = {"transforms": ["batchnorm", "mask"], "distance": "l1", "calibration": "conf", "temperature": 4}
TEACHER = outputs(1, embedding=10, maps=((5, 6, 6), (9, 3, 3)))


def learner():
    return outputs(0, embedding=6).apply(torch.Tensor.requires_grad_)


@pytest.mark.parametrize("name", METHODS)
def test_a_distiller_changes_the_loss_and_trains(name):
    assert abs(loss(name, learner(), TEACHER, distiller=FOUND) - loss(name, learner(), TEACHER)) > 1e-3
    trained = train(Specimen({"sources": {name: {"distiller": FOUND}}}, REGISTRY, teacher_weights=(1, 2)).job())
    assert all(np.isfinite(value) for value in trained.metrics.values())


def test_a_distiller_keeps_the_contract_inside_a_method():
    check_source("projector-ensemble", {"distiller": FOUND})


def test_a_distiller_pulls_as_hard_as_the_distance_that_it_replaces():
    def pull(**options):
        student = learner()
        return torch.autograd.grad(loss("ae-mkd", student, TEACHER, **options), student.logits)[0]

    usual, found = pull(), pull(distiller={"transforms": ["pow4"], "distance": "l2"})
    assert found.norm().item() == pytest.approx(usual.norm().item())
    assert not torch.allclose(found, usual, atol=0.01)


def test_the_projector_ensemble_against_a_loop():
    student = learner()
    source = make("projector-ensemble", student, TEACHER)
    parts = zip(source.projectors.weight.chunk(3), source.projectors.bias.chunk(3), strict=True)
    mean = sum((student.embedding @ weight.T + bias).relu() for weight, bias in parts) / 3
    expected = 1 - F.cosine_similarity(mean, TEACHER.embedding).mean()
    assert source(student, TEACHER, batch_for(student))["loss"].item() == pytest.approx(expected.item())


def test_n_to_one_against_a_loop_and_its_merged_classifier():
    student = learner()
    source = make("n-to-one", student, TEACHER, segments=4, matching_weight=1)
    wanted = TEACHER.maps[-1] / TEACHER.maps[-1].square().mean().sqrt()
    segments = (F.conv2d(student.maps[-1], weight[..., None, None]) for weight in source.expand.weight.chunk(4))
    terms = source(student, TEACHER, batch := batch_for(student))
    assert terms["matching"].item() == pytest.approx(sum(F.mse_loss(x, wanted).item() for x in segments) / 4)
    assert terms["labels"].item() == pytest.approx(
        F.cross_entropy(source.head()(student.embedding), batch.labels).item()
    )


def test_an_n_to_one_student_is_saved_and_opens_with_a_plain_classifier(here):
    write_project(here, recipe={"sources": {"n-to-one": {"distiller": FOUND}}})
    run_here("train.epochs=1", stages=["data", "teacher", "search", "distill"], tracked=False)
    assert type(load_network(here / "artifacts/student", REGISTRY, "student").classifier) is torch.nn.Linear


def test_the_meta_networks_turn_the_transfer_toward_the_labels_and_learn_from_nothing_else():
    student = learner()
    source, batch = make("l2t-ww", student, TEACHER, lr=0.02), batch_for(student)
    source(student, TEACHER, batch)["transfer"].backward()
    assert all((p.grad is None) == (".meta." in name or "probes" in name) for name, p in source.named_parameters())
    optimizer, found = source.optimizer(), []
    for _ in range(20):
        optimizer.zero_grad()
        found.append(meta := source(student, TEACHER, batch)["meta"])
        assert torch.autograd.grad(meta, student.maps, retain_graph=True, allow_unused=True) == (None, None)
        meta.backward()
        optimizer.step()
    assert found[-1] < found[0] - 0.05


def test_byot_needs_no_teacher_and_its_exits_learn():
    history = train(Specimen("byot", REGISTRY, epochs=24, teacher_weights=()).job()).history
    first, *_, last = (epoch["members"]["student"]["loss/byot.labels"] for epoch in history)
    assert last < 0.9 * first


@pytest.mark.parametrize("cap", [0.2, 0.4, 1])
def test_the_min_norm_weights_against_a_solver(cap):
    pulls = torch.randn(4, 30, generator=torch.Generator().manual_seed(0)).double() * torch.arange(1, 5)[:, None]
    gram, whole = (pulls @ pulls.T).numpy(), {"type": "eq", "fun": lambda w: w.sum() - 1}
    expected = minimize(lambda w: w @ gram @ w, [0.25] * 4, bounds=[(0, max(cap, 0.25))] * 4, constraints=whole)
    found = min_norm_weights(torch.from_numpy(gram), cap).numpy()
    assert (found.sum(), found @ gram @ found) == (pytest.approx(1), pytest.approx(expected.fun, rel=0.03))
    assert 0 <= found.min() <= found.max() <= max(cap, 0.25) + 1e-9


def test_ae_mkd_moves_weight_between_teachers_unless_it_is_capped_at_the_mean():
    def losses(sources):
        metrics = train(replace(Specimen({"sources": sources}, REGISTRY), teacher_weights=(1, 1)).job()).metrics
        return [value for key, value in sorted(metrics.items()) if key.startswith("loss/")]

    assert losses({"ae-mkd": {"cap": 0.5}}) == pytest.approx(losses({"hinton": 1}), rel=1e-3)
    assert losses({"ae-mkd": {"cap": 1}}) != pytest.approx(losses({"hinton": 1}), rel=0.05)
