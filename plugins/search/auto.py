"""The default strategy: built-in recipes, then tuning, then distillers on top of the best, then longer runs.

Trials are ranked by validation accuracy, which predicts a full run better than KD-Zero's fitness does.
"""

import itertools
import math
from collections.abc import Generator, Iterable, Sequence
from dataclasses import replace
from typing import Any

from pydantic import Field

from stillroom.core.contracts.options import Options as BaseOptions
from stillroom.core.contracts.recipe import Recipe
from stillroom.core.contracts.strategy import Choice, Search, SearchContext, SearchStrategy, Trial, TrialResult
from stillroom.plugins.knowledge.distiller.source import DistillerOptions
from stillroom.plugins.search.kd_zero.evolution import Evolution
from stillroom.plugins.search.kd_zero.screening import Screened
from stillroom.plugins.search.kd_zero.space import Candidate
from stillroom.plugins.search.portfolio import distinct
from stillroom.plugins.search.tuning import neighbours, rounded

Rounds = Generator[Sequence[Trial], Sequence[TrialResult], None]

# The known best first, then in the order in which a small budget should try them.
_WITH_TEACHER = ("logit-standardization", "hinton", "dkd", "dist", "alone", "crd", "rkd")
_WITHOUT_TEACHER = ("label-smoothing", "alone", "teacher-free", "mutual")
# One plain distiller for each kind of input, so that evolution starts from something that learns.
_FOUNDERS = (
    DistillerOptions(input="map", transforms=("batchnorm",), distance="l2"),
    DistillerOptions(input="embedding", distance="correlation"),
    DistillerOptions(input="map", transforms=("norm_C",), distance="cosine"),
    DistillerOptions(input="logits", distance="correlation"),
)
_STRENGTH, _STRENGTH_LEEWAY = 3, 4
_FINAL_SHARE, _FINALISTS = 0.3, 3
_LEAST_TRIALS, _LEAST_STEPS = 6, 30


def _reweighed(candidate: Candidate, screened: Screened) -> Candidate:
    """Spare the trials the search for a weight's order of magnitude: its gradient shows that."""
    if 1 / _STRENGTH_LEEWAY <= candidate.weight * screened.strength / _STRENGTH <= _STRENGTH_LEEWAY:
        return candidate
    return replace(candidate, weight=rounded(_STRENGTH / screened.strength))


class Auto(SearchStrategy):
    class Options(BaseOptions):
        recipes: list[Any] = Field(default_factory=list)
        """More recipes to start from, beside `recipe` and the built-in ones."""

    def __init__(self, options: Options, context: SearchContext) -> None:
        super().__init__(options, context)
        known, *others = _WITH_TEACHER if context.teacher else _WITHOUT_TEACHER
        self.known = context.load(known)
        own = distinct([self.known, context.recipe, *map(context.load, options.recipes)])
        self.asked_for, self.starts = len(own), distinct([*own, *map(context.load, others)])
        # A larger budget buys both more trials and longer ones.
        short = (1 - _FINAL_SHARE) * context.budget
        wanted = 15 * math.sqrt(context.budget / context.epochs)
        self.count = max(_LEAST_TRIALS, len(own), int(min(wanted, short * context.steps_per_epoch / _LEAST_STEPS)))
        self.epochs = min(short / self.count, context.epochs)
        self.results: list[TrialResult] = []

    def run(self) -> Search:
        fifth, counts = self.count // 5, {}
        yield from self._start(max(self.asked_for, 3, fifth) if self.context.teacher else self.count)
        yield from self._tune("tuning", fifth)
        if self.context.teacher and self._leaders():
            evolution = Evolution(self, self._leaders()[0], self.epochs, max(2, fifth // 2), reweigh=_reweighed)
            yield from self._evolve(evolution, self._left() - fifth)
            counts = evolution.counts()
        yield from self._tune("last tuning", self._left())
        return Choice((yield from self._final()), counts=counts)

    def _trained(self) -> list[TrialResult]:
        return [result for result in self.results if result.trial.rejection is None]

    def _left(self) -> int:
        return self.count - len(self._trained())

    def _leaders(self) -> list[Recipe]:
        return [result.trial.recipe for result in self.ranked(self.results)]

    def _try(self, recipes: Iterable[Recipe], group: str) -> Rounds:
        self.results += yield [Trial(recipe, self.epochs, group) for recipe in recipes]

    def _start(self, count: int) -> Rounds:
        usable: list[Recipe] = []
        for recipe in self.starts:
            if len(usable) == count:
                break
            if why := self.context.obstacle(recipe):
                yield [Trial(recipe, 0, "built-in", rejection=why)]
            else:
                usable.append(recipe)
        yield from self._try(usable, "built-in")

    def _tune(self, group: str, count: int) -> Rounds:
        """Climb from the leader, a few untried neighbours at a time."""
        while count > 0 and self._leaders():
            tried = [result.trial.recipe for result in self.results]
            fresh = distinct([*tried, *neighbours(self._leaders()[0])])[len(distinct(tried)) :]
            if not (chosen := fresh[: min(count, 4)]):
                return
            yield from self._try(chosen, group)
            count -= len(chosen)

    def _evolve(self, evolution: Evolution, count: int) -> Rounds:
        founders = [Candidate(distiller, 0) for distiller in _FOUNDERS if evolution.can_read(distiller)]
        for number in itertools.count(1):
            if (size := min(count, len(_FOUNDERS) + (2 if number == 1 else 0))) <= 0:
                break
            yield from evolution.generation(f"generation {number}", size, founders=founders if number == 1 else ())
            count -= size
        self.results += evolution.results.values()

    def _final(self) -> Generator[Sequence[Trial], Sequence[TrialResult], Recipe]:
        """What is left of the budget goes to the leaders, and to the known best wherever it stands."""
        leaders = self._leaders()
        finalists = distinct([self.known, *leaders])[: 1 + _FINALISTS]
        epochs = min((self.context.budget - self.epochs * len(self._trained())) / len(finalists), self.context.epochs)
        if epochs > self.epochs and len(finalists) > 1:
            results = yield [Trial(recipe, epochs, "final") for recipe in finalists]
            leaders = [result.trial.recipe for result in self.ranked(results)] or leaders
        return leaders[0] if leaders else self.known
