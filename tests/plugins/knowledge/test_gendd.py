import math
from dataclasses import replace

import pytest
import torch
from tensors import REGISTRY, batch_for, make, outputs

from stillroom._specimens import Specimen
from stillroom.core.data.store import Split
from stillroom.core.training.loop import train
from stillroom.plugins.knowledge.gendd.diffusion import (
    contract,
    cosine_schedule,
    gaussian_kl,
    respaced,
    split_velocity,
    step_back,
    velocity,
)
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


def test_a_step_back_is_the_product_of_two_normal_densities():
    noised, clean, kept, before = torch.tensor([0.3, -1.2, 0.4, 0.9], dtype=torch.float64)
    alpha = kept / before
    precision = 1 / (1 - before) + alpha / (1 - alpha)
    mean = (before.sqrt() * clean / (1 - before) + alpha.sqrt() * noised / (1 - alpha)) / precision
    least, most = (step_back(noised, clean, kept, before, noised.new_tensor(spread)) for spread in (-1, 1))
    torch.testing.assert_close(least, (mean, -precision.log()))
    torch.testing.assert_close(most, (mean, (1 - alpha).log()))
    normals = [torch.distributions.Normal(x, (y / 2).exp()) for x, y in (least, (clean, most[1]))]
    torch.testing.assert_close(gaussian_kl(*least, clean, most[1]), torch.distributions.kl_divergence(*normals))


def fitted_head(options, embeddings, targets, steps):
    torch.manual_seed(0)
    head = DiffusionHead(embeddings.shape[1], targets.shape[1], torch.nn.Identity(), GenDD.Options(**options))
    optimizer = torch.optim.Adam(head.parameters(), 0.02)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 0.02 * (1 - step / steps)
        head.loss(embeddings, targets).backward()
        optimizer.step()
        optimizer.zero_grad()
    return head.requires_grad_(False)


def test_the_skip_learns_a_linear_map_that_a_narrow_head_cannot():
    embeddings = torch.nn.functional.layer_norm(outputs(0, embedding=24, images=128).embedding.float(), [24])
    targets = embeddings @ outputs(1, embedding=32, images=24).embedding.float() / 24**0.5
    options = {"width": 8, "blocks": 1, "guidance": 1, "drop": 0, "repeats": 1}
    with_skip, without = (fitted_head(options | {"skip": skip}, embeddings, targets, 100) for skip in (True, False))
    assert (with_skip(embeddings) - targets).square().mean() < 0.15
    assert (without(embeddings) - targets).square().mean() > 0.35


def test_the_learned_variance_keeps_the_spread_that_few_plain_steps_lose():
    """For normal targets the true variance of a step back is the upper bound, and not the usual one."""
    targets = torch.randn(512, 1, generator=torch.Generator().manual_seed(0))
    options = {"width": 16, "blocks": 1, "guidance": 1, "drop": 0, "repeats": 1, "steps": 4, "sampler": "stochastic"}
    head = fitted_head(options, torch.zeros(512, 2), targets, 200)
    draws = []
    for _ in range(200):
        head.fresh_noise.normal_()
        draws.append(head.sample(torch.zeros(1, 2), torch.randn(1, 1)))
    # The last step gives the mean, which keeps the share of the variance that is signal there.
    assert torch.cat(draws).std() == pytest.approx(head.signal[249].item(), abs=0.12)


def test_several_samples_are_averaged():
    student, teacher = outputs(0), outputs(1)
    several, single = (make("gendd", student, teacher, samples=n, steps=2, token=4).head() for n in (3, 1))
    single.load_state_dict(several.state_dict() | {"start": single.start})
    each = [single.sample(student.embedding, start) for start in several.start.chunk(3)]
    torch.testing.assert_close(several.sample(student.embedding, several.start), torch.stack(each).mean(0))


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
@pytest.mark.parametrize("more", [{}, {"skip": True, "sampler": "stochastic", "samples": 2}])
def test_a_prediction_depends_on_its_image_alone(embedding, predict, more):
    student, teacher = outputs(0), outputs(1, embedding=embedding)
    source = make("gendd", student, teacher, steps=4, predict=predict, centre_weight=0.5, **more)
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


@pytest.mark.parametrize("skip", [True, False])
def test_the_warm_up_trains_the_deployed_head_through_its_skip_alone(skip):
    student, teacher = outputs(0), outputs(1)
    source = make("gendd", student, teacher, skip=skip)
    source(student, teacher, replace(batch_for(student), phase="warm-up"))["warm_up"].backward()
    reached = {name for name, each in source.head().named_parameters() if each.grad is not None and each.grad.any()}
    assert reached == ({"skip.weight", "skip.bias"} if skip else set())


def test_a_step_moves_the_guess_of_a_wide_student_no_more_than_a_narrow_one():
    moves = []
    for width in (128, 1280):
        student, teacher = outputs(0, embedding=width), outputs(1)
        source = make("gendd", student, teacher, skip=True, standardize=False)
        optimizer = source.optimizer()
        source(student, teacher, replace(batch_for(student), phase="warm-up"))["warm_up"].backward()
        optimizer.step()
        moves.append(source.head().guess(student.embedding).abs().mean().item())
    assert moves[1] == pytest.approx(moves[0], rel=0.3)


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
