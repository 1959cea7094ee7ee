"""A linear probe: the task's linear head, fitted on a network's embeddings and scored on validation."""

import copy
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from stillroom.core.compute.runtime import Runtime
from stillroom.core.contracts.head import HeadData
from stillroom.core.contracts.outputs import Outputs
from stillroom.core.contracts.task import Task
from stillroom.core.data.augment import Augmenter
from stillroom.core.data.store import Data
from stillroom.core.data.transfer import to_view
from stillroom.core.errors import StillroomError
from stillroom.core.models.network import Network
from stillroom.core.teacher.live import fold_batch_norm

_PENALTIES = (3e-2, 3e-3, 3e-4)


@dataclass(frozen=True)
class Probe:
    weight: Tensor
    bias: Tensor
    metric: float
    image_losses: list[float]


def fit_on_embeddings(
    task: Task, classes: int, train: Tensor, train_labels: Tensor, validation: Tensor, labels: Tensor
) -> Probe:
    """Fit the head on the training embeddings. Its penalty and its logits' scale are chosen on the validation ones."""
    no_names, metrics, probes = torch.zeros(classes, train.shape[1]), task.metrics, []
    for penalty in _PENALTIES:
        head = task.head.fit_linear(HeadData(train, train_labels, no_names, probe_penalty=penalty))
        outputs = Outputs(F.linear(validation, head.weight, head.bias), validation)
        scale, metric = metrics.logit_scale(outputs, labels), metrics.scores(outputs, labels)[metrics.main]
        losses = metrics.image_losses(outputs, labels).tolist()
        probes.append(Probe(scale * head.weight, scale * head.bias, metric, losses))
    return min(probes, key=lambda probe: sum(probe.image_losses))


@torch.no_grad()
def _embeddings(network: Network, runtime: Runtime, views: Tensor) -> Tensor:
    with runtime.autocast():
        return network(views).embedding.float().cpu()


def fit_probe(network: Network, data: Data, task: Task, runtime: Runtime, views: list[Augmenter], count: int) -> Probe:
    """Use up to `count` images of each split, with one view from each of `views`. `network` is left as it is."""
    frozen = fold_batch_norm(copy.deepcopy(network).eval())
    frozen.place(runtime.device)
    chosen = np.random.default_rng(0).permutation(data.train.labeled)[:count]
    labels, classes = torch.from_numpy(data.validation.labels[:count]), network.shapes.classes
    train = []
    with frozen.tapped():
        for augmenter in views:
            for part in runtime.chunks(len(chosen), frozen):
                train.append(_embeddings(frozen, runtime, augmenter(0, chosen[part]).images))
        held = [
            _embeddings(frozen, runtime, to_view(data.validation.images[part], runtime.device))
            for part in runtime.chunks(len(labels), frozen)
        ]
    if not (embeddings := torch.cat(train)).isfinite().all():
        raise StillroomError(f"{network.where}: its features are not finite. Its weights may be damaged.")
    train_labels = torch.from_numpy(data.train.labels[np.tile(chosen, len(views))])
    return fit_on_embeddings(task, classes, embeddings, train_labels, torch.cat(held), labels)
