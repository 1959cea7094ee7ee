"""CRD and SemCKD against float64 loops written from the formulas."""

import itertools
import math

import pytest
import torch
from tensors import batch_for, make, outputs
from torch.nn import functional as F

from stillroom.plugins.knowledge.crd import nce_loss


def test_crd_over_two_steps():
    labels = torch.arange(20) % 7
    source = make("crd", outputs(0), outputs(1, embedding=9), labels, dimension=5)
    banks, constants = source.banks.clone(), {}
    for step, indices in enumerate([torch.arange(8), torch.arange(5, 13)]):
        pair = outputs(step), outputs(step + 5, embedding=9)
        anchors = [F.normalize(project(x.embedding)) for project, x in zip(source.projections, pair, strict=True)]
        found = source(*pair, batch_for(pair[0], labels[indices], indices=indices))
        for side, name in enumerate(["student", "teacher"]):
            scores = [
                [
                    math.exp((anchor @ banks[1 - side, j]).item() / 0.07)
                    for j in [i, *torch.where(labels != labels[i])[0]]
                ]
                for anchor, i in zip(anchors[side], indices, strict=True)
            ]
            every = list(itertools.chain(*scores))
            z = constants.setdefault(side, 20 * sum(every) / len(every))
            total = 0
            for positive, *negatives in scores:
                noise = len(negatives) / 20
                total -= math.log(positive / z / (positive / z + noise))
                total -= sum(math.log(noise / (score / z + noise)) for score in negatives)
            assert found[name].item() == pytest.approx(total / 8, rel=1e-6)
        for side in (0, 1):
            banks[side, indices] = F.normalize(0.5 * banks[side, indices] + 0.5 * anchors[side].detach())
        torch.testing.assert_close(source.banks, banks)


def test_crds_handwritten_gradient():
    positive, negative = (torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in ((3,), (3, 5)))
    counted = (torch.arange(15).view(3, 5) % 4 > 0).double()
    assert torch.autograd.gradcheck(
        lambda *scores: nce_loss(*scores, counted, torch.tensor(0.3), 9), (positive, negative)
    )


def test_crd_past_its_limit_is_a_queue_of_the_latest_images():
    student, teacher = outputs(0), outputs(1)
    source = make("crd", student, teacher, torch.zeros(1, dtype=torch.long).expand(17_000_000), bank_limit=16)
    for label in range(3):
        batch = batch_for(student, torch.full((8,), label), indices=torch.arange(8) + 16_999_000)
        assert sum(source(student, teacher, batch).values()).isfinite()
    assert source.bank_labels.tolist() == [2] * 8 + [1] * 8


@pytest.mark.parametrize("width", [2, "paper"])
@pytest.mark.parametrize("images", [8, 5])
def test_semckd(width, images):
    shapes = ((5, 6, 6), (8, 4, 4), (7, 2, 2))
    source = make("semckd", outputs(0), outputs(1, maps=shapes), width=width, normalize=False)
    student, teacher = outputs(0, images=images), outputs(1, maps=shapes, images=images)

    def signature(network, maps, image):
        row = [(maps[image] * other).sum().item() for other in maps] + [0] * (8 - images)
        return F.normalize(network.mlp(torch.tensor(row, dtype=torch.float64)), dim=0)

    total = 0
    for image, (s, own) in itertools.product(range(images), enumerate(student.maps)):
        query = signature(source.queries[s], own, image)
        odds = [(query @ signature(key, x, image)).exp() for key, x in zip(source.keys, teacher.maps, strict=True)]
        for t, wanted in enumerate(teacher.maps):
            side, projector = min(own.shape[2], wanted.shape[2]), source.projectors[3 * s + t]
            hidden = projector.body(F.adaptive_avg_pool2d(own, side))
            projected = F.conv2d(hidden, projector.last.weight[..., None, None])
            total += odds[t] / sum(odds) * (projected - F.adaptive_avg_pool2d(wanted, side))[image].square().mean()
    assert source(student, teacher, batch_for(student))["loss"].item() == pytest.approx(total.item() / images / 2)
