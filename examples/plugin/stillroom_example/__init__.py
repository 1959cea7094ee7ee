"""One plugin of each main kind, written with the public plugin API alone."""

from collections.abc import Callable, Generator, Sequence
from pathlib import Path

import numpy as np
import torch
from pydantic import PositiveFloat
from torch import Tensor
from torch.nn import functional as F

from stillroom import plugin
from stillroom.plugin import Batch, Choice, OnlineLoss, Outputs, Trial, TrialResult


class LogitMatching(plugin.KnowledgeSource):
    """Smooth L1 between the two networks' logits."""

    class Options(plugin.Options):
        beta: PositiveFloat = 1

    needs = {"logits"}

    def forward(self, student: Outputs, teacher: Outputs, batch: Batch) -> dict[str, Tensor]:
        return {"loss": F.smooth_l1_loss(student.logits, teacher.logits, beta=self.options.beta)}


class Median(plugin.Aggregator):
    """Each student is drawn to the cohort's median logits."""

    def forward(self, members: Sequence[Outputs], means: Sequence[Outputs], batch: Batch) -> OnlineLoss:
        median = torch.stack([member.logits.detach() for member in members]).median(0).values
        return OnlineLoss([F.smooth_l1_loss(member.logits, median) for member in members])


class RateSweep(plugin.SearchStrategy):
    """Tries the recipe at several learning rates."""

    class Options(plugin.Options):
        factors: tuple[PositiveFloat, ...] = (0.3, 1, 3)

    def run(self) -> Generator[Sequence[Trial], Sequence[TrialResult], Choice]:
        context, factors = self.context, self.options.factors
        recipes = [context.recipe.updated({"train": {"lr": factor * context.lr}}) for factor in factors]
        ranked = self.ranked((yield [Trial(recipe, context.budget / len(recipes)) for recipe in recipes]))
        return Choice(ranked[0].trial.recipe if ranked else context.recipe)


class TorchScript(plugin.Exporter):
    """A traced module, which LibTorch loads without Python."""

    file = "model.pt"

    def write(self, request: plugin.ExportRequest, path: Path) -> None:
        torch.jit.trace(request.module, request.pixels[:2]).save(path)

    @staticmethod
    def load(path: Path, threads: int) -> Callable[[np.ndarray], np.ndarray]:
        module = torch.jit.load(path)
        return lambda pixels: module(torch.tensor(pixels)[None])[0].detach().numpy()


@plugin.hookimpl
def stillroom_exporters() -> dict[str, type[plugin.Exporter]]:
    return {"torchscript": TorchScript}


@plugin.hookimpl
def stillroom_knowledge() -> dict[str, type[plugin.KnowledgeSource]]:
    return {"logit-matching": LogitMatching}


@plugin.hookimpl
def stillroom_aggregators() -> dict[str, type[plugin.Aggregator]]:
    return {"median": Median}


@plugin.hookimpl
def stillroom_search() -> dict[str, type[plugin.SearchStrategy]]:
    return {"rate-sweep": RateSweep}
