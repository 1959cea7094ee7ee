"""A linear classifier on a frozen network's embeddings: the cheap way to fit a pretrained teacher to new classes."""

import copy
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from stillroom.core.compute.runtime import Runtime
from stillroom.core.contracts.outputs import Outputs
from stillroom.core.contracts.task import Task
from stillroom.core.data.augment import Augmenter
from stillroom.core.data.store import Data
from stillroom.core.data.transfer import to_view
from stillroom.core.errors import StillroomError
from stillroom.core.models.network import Network
from stillroom.core.teacher.live import fold_batch_norm

_PENALTIES = (3e-2, 3e-3, 3e-4)
_ITERATIONS = 50


@dataclass(frozen=True)
class Probe:
    weight: Tensor
    bias: Tensor
    metric: float
    image_losses: list[float]


def fit_linear(task: Task, classes: int, train: Tensor, targets: Tensor, validation: Tensor, labels: Tensor) -> Probe:
    """The task's label loss with an L2 penalty. The penalty and the logits' scale are chosen on validation."""
    centre, scale = train.mean(0), (train - train.mean(0)).std().clamp_min(1e-6)
    inputs = (train - centre) / scale
    weight, bias = torch.zeros(classes, train.shape[1], requires_grad=True), torch.zeros(classes, requires_grad=True)
    probes = []
    for penalty in _PENALTIES:
        optimizer = torch.optim.LBFGS(
            [weight, bias], max_iter=_ITERATIONS, history_size=10, line_search_fn="strong_wolfe"
        )

        def loss(penalty: float = penalty) -> Tensor:
            weight.grad = bias.grad = None
            value = (
                task.head.loss(Outputs(inputs @ weight.T + bias, inputs), targets) + penalty / 2 * weight.square().sum()
            )
            value.backward()
            return value

        optimizer.step(loss)
        plain = weight.detach() / scale
        shift = bias.detach() - plain @ centre
        outputs = Outputs(validation @ plain.T + shift, validation)
        factor, metric = (
            task.metrics.logit_scale(outputs, labels),
            task.metrics.scores(outputs, labels)[task.metrics.main],
        )
        probes.append(
            Probe(factor * plain, factor * shift, metric, task.metrics.image_losses(outputs, labels).tolist())
        )
    return min(probes, key=lambda probe: sum(probe.image_losses))


@torch.no_grad()
def _embeddings(network: Network, runtime: Runtime, views: Tensor) -> Tensor:
    with runtime.autocast():
        return network(views).embedding.float().cpu()


def fit_probe(network: Network, data: Data, task: Task, runtime: Runtime, views: list[Augmenter], count: int) -> Probe:
    """On up to `count` images of each split, with one view from each of `views`. `network` is left as it is."""
    frozen = fold_batch_norm(copy.deepcopy(network).eval())
    frozen.place(runtime.device)
    chosen = np.random.default_rng(0).permutation(data.train.labeled)[:count]
    labels, classes = torch.from_numpy(data.validation.labels[:count]), network.shapes.classes
    train, targets = [], []
    with frozen.tapped():
        for augmenter in views:
            for part in runtime.chunks(len(chosen), frozen):
                batch = augmenter(0, chosen[part])
                train.append(_embeddings(frozen, runtime, batch.images))
                targets.append(torch.from_numpy(task.labels.targets(data.train.labels, batch, classes)))
        held = [
            _embeddings(frozen, runtime, to_view(data.validation.images[part], runtime.device))
            for part in runtime.chunks(len(labels), frozen)
        ]
    if not (embeddings := torch.cat(train)).isfinite().all():
        raise StillroomError(f"{network.where}: its features are not finite. Its weights may be damaged.")
    return fit_linear(task, classes, embeddings, torch.cat(targets), torch.cat(held), labels)
