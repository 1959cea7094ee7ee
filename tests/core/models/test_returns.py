"""Whatever form a model's output has, the network gives the logits of the plain model inside it."""

import copy
from types import SimpleNamespace

import pytest
import torch
from torch import nn

from stillroom import StillroomError
from stillroom._specimens import SIZE, cnn, wrapped


class Ending(nn.Module):
    def __init__(self, end, classes=3):
        super().__init__()
        torch.manual_seed(0)
        plain = cnn(classes, 8, 1)
        self.body, self.gate, self.head, self.aux = plain[:-1], nn.Linear(8, 8), plain[-1], nn.Linear(8, classes)
        self.end = end
        with torch.no_grad():  # Far enough apart that probabilities round to 0 and 1.
            self.head.bias.copy_(torch.tensor([40.0, -90, 3])[:classes])

    def features(self, images):
        x = self.body(images)
        return x * self.gate(x).sigmoid()

    def forward(self, images):
        x = self.features(images)
        return self.end(self.head(x), x, self)


ENDINGS = {
    "softmax": lambda z, x, model: z.softmax(1),
    "softmax layer": lambda z, x, model: nn.Softmax(1)(z),
    "log-softmax": lambda z, x, model: nn.functional.log_softmax(z, -1),
    "log of softmax": lambda z, x, model: z.softmax(1).log(),
    "sigmoid": lambda z, x, model: torch.sigmoid(z),
    "sigmoid in place": lambda z, x, model: z.sigmoid_(),
    "softmax in eval mode only": lambda z, x, model: z if model.training else (z.softmax(1), z),
    "a map of one pixel": lambda z, x, model: z[:, :, None, None].softmax(1),
    "features first": lambda z, x, model: (x, z),
    "a list of features first": lambda z, x, model: ([x, x], z.argmax(1), z),
    "a mapping": lambda z, x, model: {"embedding": x, "scores": z.softmax(1)},
    "an object": lambda z, x, model: SimpleNamespace(logits=z),
    "an auxiliary head": lambda z, x, model: (model.aux(x), z) if model.training else z,
}


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("training", [False, True])
def test_the_logits_and_their_gradient_are_found(ending, training):
    model, images = Ending(ENDINGS[ending]), torch.rand(5, 3, *SIZE)
    before = copy.deepcopy(model.state_dict())
    network = wrapped(model).train(training)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    expected = model.head(model.features(images))
    for found in (network(images).logits, network.deployed(images) if not training else network(images).logits):
        torch.testing.assert_close(found, expected)
        assert torch.autograd.grad(found.sum(), model.head.bias)[0].tolist() == [5, 5, 5]
    assert network.head_names == (("head", "aux") if "auxiliary" in ending else ("head",))


@pytest.mark.parametrize("end", [lambda z: z, torch.sigmoid, lambda z: z.squeeze(), lambda z: z.sigmoid().view(-1)])
@pytest.mark.parametrize("count", [1, 4])
def test_one_score_stands_for_two_classes(end, count):
    model, images = Ending(lambda z, x, model: end(z - 39), classes=1).eval(), torch.rand(count, 3, *SIZE)
    expected = (model.head(model.features(images)) - 39).sigmoid()
    torch.testing.assert_close(wrapped(model).release()(images).softmax(1), torch.cat([1 - expected, expected], 1))


def test_a_softmax_that_is_written_out_is_known_by_its_values():
    model = Ending(lambda z, x, model: (z / 9).exp() / (z / 9).exp().sum(1, keepdim=True)).eval()
    images = torch.rand(4, 3, *SIZE)
    torch.testing.assert_close(wrapped(model)(images).logits, (model.head(model.features(images)) / 9).log_softmax(1))


def test_the_deployed_form_exports_as_logits():
    model, images = Ending(ENDINGS["a mapping"]).eval(), torch.rand(2, 3, *SIZE)
    program = torch.export.export(wrapped(model).release(), (images,))
    torch.testing.assert_close(program.module()(images), model.head(model.features(images)))


def test_a_plain_model_is_deployed_as_itself():
    module = cnn(3, 8, 1)
    assert wrapped(module).release() is module


@pytest.mark.parametrize(
    ("module", "remedy"),
    [
        (nn.Sequential(nn.Flatten(), nn.Linear(3 * 28 * 28, 2)), "Set network.size to 28"),
        (nn.Sequential(nn.Flatten(), nn.Linear(SIZE[0] * SIZE[1], 2)), "Set data.channels to 1"),
        (nn.Sequential(nn.Conv2d(3, 4, 1), nn.Conv2d(5, 2, 1)), None),
        (nn.Bilinear(2, 2, 2), None),
    ],
)
def test_a_remedy_is_offered_only_if_it_works(module, remedy):
    with pytest.raises(StillroomError, match="fails on 3x16x24") as caught:
        wrapped(module)
    assert remedy in str(caught.value) if remedy else "Set " not in str(caught.value)
