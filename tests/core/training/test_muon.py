import pytest
import torch
from tensors import REGISTRY
from torch import nn

from stillroom._specimens import Specimen
from stillroom.core.config.settings import TrainSettings
from stillroom.core.contracts.task import Task
from stillroom.core.training.defaults import completed
from stillroom.core.training.muon import Muon, hidden_matrices, orthogonalized


@pytest.mark.parametrize("shape", [(8, 40), (40, 8)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_it_keeps_the_singular_vectors_and_evens_the_values(shape, dtype):
    matrix = 1e-4 * torch.randn(shape, generator=torch.Generator().manual_seed(0))
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    core = left.T @ orthogonalized(matrix, dtype).float() @ right.T
    assert 0.65 < core.diagonal().min() <= core.diagonal().max() < 1.25
    assert (core - core.diagonal().diag()).abs().max() < 0.06


@pytest.mark.parametrize("rank", [1, 5, 32])
def test_a_wide_matrix_comes_out_in_fp32_as_in_fp64(rank):
    generator = torch.Generator().manual_seed(rank)
    matrix = torch.randn(32, rank, generator=generator) @ torch.randn(rank, 288, generator=generator)
    exact = orthogonalized(matrix, torch.float64)
    assert (orthogonalized(matrix, torch.float32) - exact).norm() < 1e-3 * exact.norm()


@pytest.mark.parametrize("shape", [(96, 576), (576, 96), (160, 160)])
@pytest.mark.parametrize("decay", [0, 1, 3])
def test_each_of_a_stack_comes_out_in_bf16_much_as_it_does_alone_in_fp64(shape, decay):
    generator = torch.Generator().manual_seed(decay)
    left, _, right = torch.linalg.svd(torch.randn(3, *shape, generator=generator), full_matrices=False)
    values = torch.arange(1.0, min(shape) + 1) ** -decay * torch.tensor([1, 1e-3, 50])[:, None]
    stack = left * values[:, None] @ right
    for found, matrix in zip(orthogonalized(stack, torch.bfloat16).double(), stack, strict=True):
        assert torch.cosine_similarity(found.flatten(), orthogonalized(matrix, torch.float64).flatten(), 0) > 0.9
        assert torch.linalg.matrix_norm(found, 2) < 1.3


@pytest.mark.parametrize("scale", [0.3, 30])
def test_a_step_is_a_share_of_the_convolutions_own_size(scale):
    torch.manual_seed(0)
    weight = nn.Parameter((scale * torch.randn(16, 8, 3, 3)).contiguous(memory_format=torch.channels_last))
    before, weight.grad = weight.detach().clone(), torch.randn_like(weight)
    Muon([weight], 0.1, 0.9, 0, torch.float32).step()
    assert (weight - before).norm().item() / before.norm().item() == pytest.approx(0.1, rel=0.25)
    assert ((weight - before) * weight.grad).sum() < 0


def test_only_layers_that_mix_their_inputs_are_its():
    dense, linear = nn.Conv2d(8, 8, 3), nn.Linear(4, 8)
    pooled = nn.AdaptiveAvgPool2d(1), nn.Conv2d(8, 8, 1), nn.Flatten(), nn.Linear(8, 8)
    module = nn.Sequential(dense, nn.Conv2d(8, 8, 3, groups=8), nn.BatchNorm2d(8), linear, *pooled)
    assert list(map(id, hidden_matrices(module, torch.ones(2, 8, 8, 8)))) == [id(dense.weight), id(linear.weight)]


@pytest.mark.parametrize(
    ("stated", "origin", "expected"),
    [
        ({}, "fresh", ("muon", 0.08, 32, "linear")),
        ({}, "pretrained", ("muon", 0.01, 32, "linear")),
        ({"lr": 0.02}, "pretrained", ("adamw", 0.02, 128, "cosine")),
        ({"optimizer": "sgd", "batch_size": 7}, "fresh", ("sgd", 0.05, 7, "cosine")),
    ],
)
def test_only_what_is_unset_is_chosen(stated, origin, expected):
    train = completed(TrainSettings(**stated), 2000, origin, Task())
    assert (train.optimizer, train.lr, train.batch_size, train.schedule) == expected


def test_a_recipe_that_names_the_optimizer_of_a_stated_rate_keeps_the_rate():
    assert TrainSettings(lr=0.02).updated({"optimizer": "adamw"}).lr == 0.02
    assert TrainSettings(lr=0.02).updated({"optimizer": "sgd"}).lr is None


def test_a_phase_with_another_optimizer_gets_that_ones_defaults():
    phases = [{"name": "first"}, {"name": "second", "train": {"optimizer": "sgd"}}]
    job = Specimen({"sources": {"hinton": 1}, "phases": phases}, REGISTRY).job(train=TrainSettings())
    found = [(span.train.optimizer, span.train.lr, span.train.schedule) for span in job.spans]
    assert found == [("muon", 0.08, "linear"), ("sgd", 0.05, "cosine")]
