"""Finds on validation images how a teacher wants its input, where nothing that came with it says so."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from stillroom.core.compute.runtime import reducer
from stillroom.core.contracts.model import IMAGENET, InputSpec
from stillroom.core.contracts.outputs import Outputs
from stillroom.core.contracts.task import Task
from stillroom.core.data.held_out import score_kind
from stillroom.core.data.store import Data
from stillroom.core.data.transfer import to_view
from stillroom.core.models.inputs import Preprocess, per_channel
from stillroom.core.models.loading import say_notes
from stillroom.core.models.network import Network
from stillroom.core.models.taps import evaluating

_SCREENED, _JUDGED, _BATCH = 64, 256, 16
_USUAL_SIZE = (224, 224)
_CAFFE = (0.485, 0.458, 0.4076), (1 / 255,)


@dataclass(frozen=True)
class _Convention:
    spec: InputSpec
    is_bgr: bool = False

    def __str__(self) -> str:
        mean, std = (", ".join(f"{value:.4g}" for value in values) for values in (self.spec.mean, self.spec.std))
        return f"mean [{mean}], std [{std}] and size {self.spec.size[0]}x{self.spec.size[1]}" + ", as BGR" * self.is_bgr


def with_checked_input(network: Network, data: Data, task: Task) -> Network:
    """A frozen teacher with what was `guessed` about its input checked. A guess stands unless it is clearly beaten."""
    guessed, where, program = network.info.guessed, network.where, network.inference_model
    if not guessed or data.is_ready:
        return network
    first = chosen = _Convention(network.spec, bool(program and program.is_bgr))
    count = min(data.validation.labeled, _JUDGED)
    judge = _Judge(network, data, task, count)
    images = f"{count} {'validation' if score_kind(data.validation, data.train).is_held_out else 'training'} images"
    if count and "size" in guessed:
        size = network.info.published_size or _USUAL_SIZE
        if size != network.spec.size and network.with_size(size):
            chosen = judge.best(chosen, [replace(chosen, spec=replace(chosen.spec, size=size))])
    if count and "normalisation" in guessed:
        chosen = judge.best(chosen, _rivals(chosen, data, bool(program)))
    network = network if chosen.spec == first.spec else network.rebuilt(spec=chosen.spec)
    network.info.guessed = ()
    if program:
        program.is_bgr = chosen.is_bgr
        evidence = "There are no labels to try others on."
        if count:
            evidence = f"On {images} that scores {judge.score(chosen, count):.1f}, "
            evidence += "and no other usual choice is clearly better."
        keys = [f"{where}.{key}" for guess in guessed for key in (["size"] if guess == "size" else ["mean", "std"])]
        network.info.warnings += (
            f"{where}: nothing states its {' or '.join(guessed)}, so it is given {chosen}. {evidence} "
            f"To be sure, set {', '.join(keys)}.",
        )
    elif chosen != first:
        network.info.notes += (
            f"{where}: it is given {chosen}, which scores {judge.score(chosen, count):.1f} on {images}, "
            f"against {judge.score(first, count):.1f} with {first}.",
        )
    elif "normalisation" in guessed:
        network.info.notes += (
            f"{where}: it is given {chosen}. Set {where}.mean and std if it was trained with others.",
        )
    say_notes(network)
    return network


def _rivals(current: _Convention, data: Data, is_program: bool) -> list[_Convention]:
    """The likelier first."""
    channels = current.spec.channels

    def convention(mean: tuple[float, ...], std: tuple[float, ...], is_bgr: bool = False) -> _Convention:
        spec = replace(current.spec, mean=per_channel(mean, channels, "mean"), std=per_channel(std, channels, "std"))
        return _Convention(spec, is_bgr)

    usual = [IMAGENET, ((0.0,), (1.0,)), ((0.5,), (0.5,)), (data.mean, data.std), ((0.0,), (1 / 255,))]
    rivals = [convention(*pair) for pair in usual]
    if is_program and channels == 3:
        rivals.append(convention(*_CAFFE, is_bgr=True))
    return [rival for rival in dict.fromkeys(rivals) if rival != current]


class _Judge:
    def __init__(self, network: Network, data: Data, task: Task, count: int) -> None:
        self._network, self._split, self._task, self._count = network, data.validation, task, count
        self._logits: dict[_Convention, list[torch.Tensor]] = {}

    def best(self, current: _Convention, rivals: list[_Convention]) -> _Convention:
        """The first that is within noise of the best. Few images weed out most rivals."""
        few = min(self._count, _SCREENED)
        if self.score(current, few) == 100:
            return current
        field = [current, *(rival for rival in rivals if self.score(rival, few) > self.score(current, few))]
        if len(field) == 1:
            return current
        top = max(self.score(each, self._count) for each in field)
        noise = math.sqrt(max(top * (100 - top), 100**2 / self._count) / self._count)
        # A program's first guess rests on nothing, so it yields sooner.
        margin = noise * (1 if self._network.inference_model else 3)
        if self.score(current, self._count) >= top - margin:
            return current
        return next(each for each in field if self.score(each, self._count) >= top - noise / 2)

    def score(self, convention: _Convention, count: int) -> float:
        network, parts = self._network, self._logits.setdefault(convention, [])
        device = network.probe().device
        preprocess = Preprocess(convention.spec).to(device)
        if network.inference_model:
            network.inference_model.is_bgr = convention.is_bgr
        with evaluating(network):
            for start in range(_BATCH * len(parts), count, _BATCH):
                indices = np.arange(start, min(start + _BATCH, self._count))
                found = network.deployed(preprocess(to_view(self._split.images[indices], device)).contiguous())
                parts.append(reducer(self._task, self._split)(found.cpu(), indices))
        logits = torch.cat(parts)[:count]
        if not logits.isfinite().all():
            return 0
        labels = torch.from_numpy(self._split.labels[:count])
        return self._task.metrics.scores(Outputs(logits, torch.empty(0)), labels)[self._task.metrics.main]
