import math
from dataclasses import replace

import pytest
import torch
from tensors import REGISTRY, batch_for, make, outputs

from stillroom._specimens import Specimen
from stillroom.core.data.store import Split
from stillroom.core.training.loop import train
from stillroom.plugins.knowledge.gendd.diffusion import contract, cosine_schedule, respaced, split_velocity, velocity
from stillroom.plugins.knowledge.gendd.head import DiffusionHead
from stillroom.plugins.knowledge.gendd.source import GenDD


def test_the_schedule_is_the_squared_cosine():
    def curve(step):
        return math.cos((step / 1000 + 0.008) / 1.008 * math.pi / 2) ** 2

    schedule = cosine_schedule()
    assert schedule[:999].tolist() == pytest.approx([curve(step) / curve(0) for step in range(1, 1000)])
    assert schedule[999].item() == pytest.approx(0.001 * curve(999) / curve(0))


def test_respacing():
    assert (respaced(1), respaced(4), respaced(1000)) == ([999], [999, 749, 499, 249], list(range(999, -1, -1)))


def test_velocity_gives_back_token_and_noise():
    clean, noise = torch.randn(2, 5)
    found = split_velocity(0.6 * clean + 0.8 * noise, velocity(clean, noise, 0.6, 0.8), 0.6, 0.8)
    torch.testing.assert_close(found, (clean, noise))


def test_contraction_moves_only_labelled_images():
    embeddings, centres = torch.tensor([[10.0, 0], [4, 4]]), torch.tensor([[1.0, 1], [0, 20]])
    found = contract(embeddings, torch.tensor([[0.0, 1], [0, 0]]), centres, 0.9)
    torch.testing.assert_close(found, torch.tensor([[1.0, 18], [4, 4]]))


def test_the_head_learns_two_modes():
    torch.manual_seed(0)
    head = DiffusionHead(2, 1, torch.nn.Identity(), GenDD.Options(width=32, blocks=2, guidance=1, drop=0, repeats=1))
    optimizer = torch.optim.Adam(head.parameters(), 0.01)
    for step in range(600):
        optimizer.param_groups[0]["lr"] = 0.01 * (1 - step / 600)
        head.loss(torch.zeros(256, 2), torch.where(torch.rand(256, 1) < 0.7, 1.0, -1.0)).backward()
        optimizer.step()
        optimizer.zero_grad()
    head.use_steps(64)
    with torch.no_grad():
        samples = head.sample(torch.zeros(1000, 2), torch.randn(1000, 1, 1))
    assert ((samples.abs() - 1).abs() < 0.3).float().mean() > 0.85
    assert (samples > 0).float().mean().item() == pytest.approx(0.7, abs=0.08)


@pytest.mark.parametrize("embedding", [10, 100, 128])
@pytest.mark.parametrize("predict", ["velocity", "noise"])
def test_a_prediction_depends_on_its_image_alone(embedding, predict):
    student, teacher = outputs(0), outputs(1, embedding=embedding)
    source = make("gendd", student, teacher, steps=4, predict=predict, centre_weight=0.5)
    assert source(student, teacher, batch_for(student))["denoising"].isfinite()
    head = source.head().eval()
    together = head(student.embedding)
    assert together.shape == (8, 7)
    assert torch.equal(together, head(student.embedding))
    torch.testing.assert_close(head(student.embedding[5:6]), together[5:6])


@pytest.mark.parametrize(("keep", "later"), [(False, {"denoising"}), (True, {"denoising", "warm_up"})])
def test_the_losses_of_each_phase(keep, later):
    student, teacher = outputs(0), outputs(1)
    source = make("gendd", student, teacher, keep_warm_up=keep)
    terms = [set(source(student, teacher, replace(batch_for(student), phase=name))) for name in ("warm-up", "later")]
    assert terms == [{"warm_up"}, later]


def test_the_fewest_steps_that_hold_accuracy_are_kept():
    student = outputs(0, images=64)
    source = make("gendd", student, outputs(1, images=64), tolerance=0)
    source.head().use_steps(64)
    figures = source.finish(student.embedding, source.head()(student.embedding).argmax(1))
    assert figures["val_top1_at_64_steps"] == 100
    assert figures["steps"] == min(n for n in (1, 2, 4, 16, 64) if figures[f"val_top1_at_{n}_steps"] == 100)
    twin = make("gendd", student, outputs(1, images=64)).head()
    twin.load_state_dict(source.head().state_dict())
    assert twin.steps == figures["steps"]


@pytest.mark.parametrize("recipe", ["gendd", {"base": "gendd-paper", "sources": {"gendd": {"width": 16, "steps": 2}}}])
def test_it_needs_no_labels_and_the_student_ends_in_the_head(recipe):
    job = Specimen(recipe, REGISTRY, epochs=2).job()
    unlabeled = Split(job.data.train.images, job.data.train.labels * 0 - 1)
    trained = train(replace(job, data=replace(job.data, train=unlabeled)))
    assert isinstance(trained.network.module[-1], DiffusionHead)
    assert torch.equal(trained.network.module[-1].classifier.weight, job.teachers[0].classifier.weight)
