import timm
import torch
from torch import nn

import stillroom
from stillroom._specimens import images, wrapped
from stillroom.core.training import freezing


def test_frozen_layers_run_folded_and_in_pieces_to_the_same_gradients(monkeypatch):
    torch.manual_seed(0)
    monkeypatch.setattr(freezing, "_VALUES_AT_ONCE", 1)
    network = wrapped(timm.create_model("test_efficientnet", num_classes=4)).train()
    views = torch.rand(6, 3, *network.spec.size)
    network(views)
    norms, calls = freezing.freeze(network, 2), []
    layers = freezing.FrozenLayers(network)
    for norm in norms:
        norm.eval()
    norms[-1].register_forward_hook(lambda *_: calls.append(1))

    def gradients():
        return torch.autograd.grad(network(views).logits.square().sum(), network.module.conv_head.weight)[0]

    wanted = gradients()
    with layers.folded():
        torch.testing.assert_close(gradients(), wanted, rtol=0, atol=1e-3 * wanted.abs().max())
    assert len(calls) == 1
    assert not any("forward" in vars(layer) for layer in network.modules())


def test_a_student_trains_on_smaller_views_and_is_scored_and_exported_at_its_size():
    sides = {True: set(), False: set()}

    class Student(nn.Sequential):
        def forward(self, x):
            if len(x) > 2:
                sides[torch.is_grad_enabled()].add(x.shape[3])
            return super().forward(x)

    student = Student(nn.Conv2d(3, 4, 3), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(4, 2))
    settings = {"student": {"size": 32}, "train": {"view_scale": 0.75}}
    result = stillroom.distill(None, student, images(40, 2), recipe="alone", epochs=1, settings=settings)
    assert (sides, result.size) == ({True: {24}, False: {32}}, (32, 32))
