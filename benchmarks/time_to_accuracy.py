"""How soon the default recipe reaches a tuned peer's final validation accuracy, teacher passes included.

The peer's accuracies take long to find and do not depend on timing. They are kept in records/peer_accuracy.json:
delete it to find them again.
"""

import copy
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import jobs
import numpy as np
import peers
import torch
from recording import add_records
from torch import Tensor, nn
from torch.utils.data import TensorDataset

from stillroom.core.compute.devices import cpu_has
from stillroom.core.data.augment import Augmenter
from stillroom.core.data.transfer import to_view
from stillroom.core.experiment.experiment import Experiment
from stillroom.core.files import read_json
from stillroom.core.models.loading import load_model
from stillroom.core.training.loop import train

RECORDS = Path(__file__).with_name("records") / "peer_accuracy.json"
EPOCHS, LENGTHS, TURNS, PEER_STEPS = 30, (4, 5, 6, 7, 8, 10, 12, 15, 20, 30), 3, 3
_CPU = torch.device("cpu")
_PEERS: dict[str, tuple[int, tuple[float, ...], Callable[..., torch.optim.Optimizer]]] = {
    "desk": (128, (0.1, 0.2, 0.4), lambda x, rate: torch.optim.SGD(x, rate, 0.9, weight_decay=5e-4, nesterov=True)),
    "photos": (32, (0.001, 0.003, 0.009), lambda x, rate: torch.optim.AdamW(x, rate, weight_decay=0.05)),
}
"""Batch, rates and optimizer."""


class _Logits(nn.Module):
    """A network with its resizing and normalisation."""

    def __init__(self, network: Any) -> None:
        super().__init__()
        self.preprocess, self.module = network.preprocess, network.module

    def forward(self, views: Tensor) -> Tensor:
        return self.module(self.preprocess(views))


def _models(experiment: Experiment) -> tuple[nn.Module, nn.Module]:
    torch.manual_seed(0)
    student = load_model(
        experiment.setup.source(experiment.settings.student, "student", len(experiment.students.classes))
    )
    for layer in student.modules():
        if isinstance(layer, nn.BatchNorm2d):
            layer.momentum = max(0.1, layer.momentum or 0)  # MobileNetV3's own is far too slow for so few steps.
    return _Logits(experiment.teachers[0].unfolded()).eval(), _Logits(student)


def peer_accuracies(experiment: Experiment, name: str) -> dict[str, float]:
    """Hinton at three rates, and DKD at the best of them. The teacher's logits are kept between these runs."""
    (batch, rates, optimizer_of), data = _PEERS[name], experiment.data
    views = Augmenter(data.train.images, len(data.train), experiment.settings.data.augment, 0, _CPU)
    fast = peers.Tuning(cpu_has("avx512_bf16"), True)
    teacher, untrained = map(fast.laid_out, _models(experiment))
    tuning, per_epoch = peers.Tuning(fast.bf16 and name == "desk", True), len(data.train) // batch

    def batch_at(step: int) -> tuple[Tensor, Tensor]:
        epoch, place = divmod(step, per_epoch)
        chosen = np.random.default_rng(epoch).permutation(len(data.train))[place * batch :][:batch]
        return views(epoch, chosen).images, torch.from_numpy(data.train.labels[chosen])

    @cache
    def wanted(step: int) -> Tensor:
        with torch.no_grad(), fast.autocast():
            return teacher(batch_at(step)[0])

    def accuracy(loss: peers.Loss, rate: float) -> float:
        student, steps = copy.deepcopy(untrained).train(), EPOCHS * per_epoch
        optimizer = optimizer_of(student.parameters(), rate)
        for step in range(steps):
            optimizer.param_groups[0]["lr"] = rate * min((step + 1) / 0.15, (steps - step) / 0.85) / steps
            images, labels = batch_at(step)
            peers.learn(student, optimizer, tuning, loss, images, wanted(step), labels)
        with torch.no_grad():
            found = torch.cat([student.eval()(x) for x in to_view(np.array(data.validation.images), _CPU).split(128)])
        print(name, loss.__name__, rate, top1 := 100 * np.mean(found.argmax(1).numpy() == data.validation.labels))
        return round(top1, 2)

    by_rate = {rate: accuracy(peers.hinton, rate) for rate in rates}
    best = max(by_rate, key=by_rate.__getitem__)
    return {f"hinton at {rate}": top1 for rate, top1 in by_rate.items()} | {f"dkd at {best}": accuracy(peers.dkd, best)}


def ours(shared: Path, name: str, epochs: int) -> tuple[float, float]:
    """Validation top-1 and seconds, from a teacher that is not yet converted and an empty cache."""
    experiment = jobs.taught(shared, name, f"train.epochs={epochs}")
    with tempfile.TemporaryDirectory() as cache_folder:
        started = time.perf_counter()
        top1 = train(experiment.students.job(experiment.search.recipe, cache=Path(cache_folder))).metrics["val_top1"]
        return round(top1, 2), time.perf_counter() - started


def peer_accuracy(shared: Path, name: str) -> float:
    if not RECORDS.exists() or name not in read_json(RECORDS):
        add_records(RECORDS, {name: peer_accuracies(jobs.taught(shared, name), name)})
    return max(read_json(RECORDS)[name].values())


def _shortest(shared: Path, name: str, wanted: float) -> tuple[int, tuple[float, float]]:
    for epochs in LENGTHS:
        run = ours(shared, name, epochs)
        print(name, epochs, "epochs:", run, flush=True)
        if run[0] >= wanted:
            break
    return epochs, run


def time_to_accuracy(shared: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    """The peer's time is that of its median step in its fastest tuning, times its steps. Its images are ready-made."""
    for name, (batch, _, _) in _PEERS.items():
        wanted, experiment = peer_accuracy(shared, name), jobs.taught(shared, name)
        (epochs, first), split = _shortest(shared, name, wanted), experiment.data.train
        images = TensorDataset(to_view(np.array(split.images[:1024]), _CPU), torch.from_numpy(split.labels[:1024]))
        rivals = peers.fastest(*_models(experiment), images, batch)
        runs, steps = [], {rival: list[float]() for rival in rivals}
        for turn in range(TURNS):
            runs.append(ours(shared, name, epochs) if turn else first)
            for rival, loop in rivals.items():
                steps[rival] += peers.step_seconds(loop, PEER_STEPS)
        whole = {rival: EPOCHS * (len(split) // batch) * statistics.median(found) for rival, found in steps.items()}
        best, (top1, seconds) = min(whole, key=whole.__getitem__), map(statistics.median, zip(*runs, strict=True))
        peer = {"name": best, "top1": wanted, "seconds": round(whole[best])}
        own = {"epochs": epochs, "top1": top1, "seconds": round(seconds, 1)}
        yield name, {"ratio": round(whole[best] / seconds, 1), "peer": peer, "stillroom": own}
