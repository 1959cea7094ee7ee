"""Short trials climb from the known best, and longer ones decide whether to leave it.

Two candidates are compared by their losses on the same validation images. A lead counts only at two standard errors.
"""

from collections.abc import Generator, Sequence
from typing import Any, TypeVar

from pydantic import Field

from stillroom.core.contracts.options import Options as BaseOptions
from stillroom.core.contracts.significance import CLEAR, lead
from stillroom.core.contracts.strategy import Choice, Search, SearchContext, SearchStrategy, Trial, TrialResult
from stillroom.plugins.search.auto.candidates import Candidate, Change, Levers
from stillroom.plugins.search.auto.distillers import evolved_distiller

T = TypeVar("T")
Rounds = Generator[Sequence[Trial], Sequence[TrialResult], T]

_SCREENING_SHARE = 0.55
_SHORTEST_SHARE, _FEWEST_STEPS = 0.1, 100
_WAVE, _FINALISTS = 3, 3
_FEWEST_DISTILLERS = 4
_TOLERATED_DROP = 1
"""In points of the task's metric: a lower loss is no win if the answers themselves get worse."""


class Auto(SearchStrategy):
    class Options(BaseOptions):
        recipes: list[Any] = Field(default_factory=list)
        """More recipes to try against `recipe`, before the built-in ones."""

    def __init__(self, options: Options, context: SearchContext) -> None:
        super().__init__(options, context)
        self._levers = Levers(context, [context.load(spec) for spec in options.recipes])
        self._results: dict[tuple[str, float], TrialResult] = {}
        self._spent, self._counts = 0.0, dict[str, int]()
        self._line = [Candidate()]
        """The known best, and each candidate that clearly beat the one before."""
        self._close: list[tuple[float, Change]] = []
        """Changes that led, but not clearly."""

    def fitness(self, result: TrialResult) -> float:
        losses = result.image_losses
        return sum(losses) / len(losses) if losses else result.metrics["val_loss"]

    def run(self) -> Search:
        context, changes = self.context, self._levers.changes()
        epochs = max(_SHORTEST_SHARE * context.epochs, _FEWEST_STEPS / context.steps_per_epoch)
        epochs = min(epochs, context.epochs, _SCREENING_SHARE * context.budget / (2 + len(self.options.recipes)))
        epochs = yield from self._screen([change for change in changes if not change.needs_time], epochs)
        best, epochs = yield from self._final([change for change in changes if change.needs_time], epochs)
        recipe = self._levers.recipe(best)
        return Choice(recipe, counts=self._counts, reason=self._reason(best, epochs), yields_to_baseline=True)

    def _key(self, candidate: Candidate, epochs: float) -> tuple[str, float]:
        return self._levers.recipe(candidate).model_dump_json(exclude={"name"}), epochs

    def _result(self, candidate: Candidate, epochs: float) -> TrialResult:
        return self._results[self._key(candidate, epochs)]

    def _train(self, candidates: Sequence[Candidate], epochs: float, group: str) -> Rounds[None]:
        fresh = {key: self._levers.recipe(c) for c in candidates if (key := self._key(c, epochs)) not in self._results}
        results = yield [Trial(recipe, epochs, group) for recipe in fresh.values()]
        self._results |= dict(zip(fresh, results, strict=True))
        self._spent += epochs * len(fresh)

    def _lead(self, own: Candidate, other: Candidate, epochs: float) -> float:
        """In standard errors. Whatever trains at all is far ahead of what does not."""
        mine, theirs = self._result(own, epochs), self._result(other, epochs)
        if mine.rejection or theirs.rejection:
            return float("-inf" if mine.rejection else "inf")
        found, metric = lead(mine.image_losses, theirs.image_losses), self.context.metric
        return min(found, 0) if mine.metrics[metric] < theirs.metrics[metric] - _TOLERATED_DROP else found

    def _room(self, epochs: float, share: float) -> int:
        return int((share * self.context.budget - self._spent) / epochs + 1e-9)

    def _screen(self, queue: list[Change], epochs: float) -> Rounds[float]:
        """Try the changes a few at a time on the leader. Returns the length that the trials came to have."""
        number, has_signal = 0, False
        while queue:
            leader, number = self._line[-1], number + 1
            room = self._room(epochs, _SCREENING_SHARE) - (self._key(leader, epochs) not in self._results)
            size = min(room, max(_WAVE, len(self.options.recipes) * (number == 1)))
            if not (wave := (yield from self._wave(queue, size, f"round {number}"))):
                return epochs
            yield from self._train([leader, *map(leader.changed, wave)], epochs, f"round {number}")
            leads = sorted(((self._lead(leader.changed(c), leader, epochs), c) for c in wave), key=lambda x: -x[0])
            winners = [change for found, change in leads if found >= CLEAR]
            self._close += [(found, change) for found, change in leads if CLEAR / 2 <= found < CLEAR]
            if winners:
                self._line.append(leader.changed(winners[0]))
                others = [change for change in winners if change.lever != winners[0].lever]
                queue[:0] = [*others, *filter(None, [winners[0].further])]
            has_signal = has_signal or any(CLEAR <= abs(found) < float("inf") for found, _ in leads)
            if not has_signal and 2 * epochs <= self.context.epochs:
                if self._room(2 * epochs, _SCREENING_SHARE) < 2:
                    return epochs
                epochs *= 2
        if self.context.teacher and (room := self._room(epochs, _SCREENING_SHARE)) >= _FEWEST_DISTILLERS:
            yield from self._add_distiller(room, epochs)
        return epochs

    def _wave(self, queue: list[Change], size: int, group: str) -> Rounds[list[Change]]:
        """Take the next changes that can run, and put those that cannot on record."""
        leader, wave = self._line[-1], list[Change]()
        while queue and len(wave) < size:
            candidate = leader.changed(change := queue.pop(0))
            if why := self._levers.obstacle(candidate):
                yield [Trial(self._levers.recipe(candidate), 0, group, rejection=why)]
            elif self._key(candidate, 0) != self._key(leader, 0):
                wave.append(change)
        return wave

    def _add_distiller(self, trials: int, epochs: float) -> Rounds[None]:
        leader = self._line[-1]
        found, self._counts = yield from evolved_distiller(self, self._levers.recipe(leader), trials, epochs)
        self._spent += trials * epochs
        if found:
            losses = leader.changes["losses"].value if "losses" in leader.changes else self.context.recipe
            recipe = found.on_top_of(losses)
            self._close.append((CLEAR, Change("losses", recipe.name, recipe)))

    def _final(self, slow: list[Change], screened: float) -> Rounds[tuple[Candidate, float]]:
        """The rest of the budget, on a few long trials. Each must clearly beat the simpler ones before it."""
        known, leader = self._line[0], self._line[-1]
        close = [change for _, change in sorted(self._close, key=lambda item: -item[0])]
        open_questions = [leader.changed(change) for change in (*slow[:1], *close[:1], *slow[1:], *close[1:])]
        # Short trials favour high rates, and maps, which speed a student up but may hold it back later. So a new leader
        # also meets its form with the first rival's losses, and the one that it came from.
        plainer = [leader.changed(change) for change in self._levers.rivals()[:1] if leader.changes]
        wanted = [
            known,
            leader,
            *(c for c in plainer if not self._levers.obstacle(c)),
            *self._line[-2:-1],
            *open_questions,
        ]
        distinct = list({self._key(candidate, 0): candidate for candidate in wanted}.values())
        left = self.context.budget - self._spent
        count = max(_FINALISTS, int(left / (self.context.epochs / 2)))
        finalists = sorted(distinct[: min(count, int(left / screened + 1e-9))], key=lambda c: len(c.changes))
        if len(finalists) < 2:
            return leader, screened
        epochs = min(left / len(finalists), self.context.epochs)
        yield from self._train(finalists, epochs, "final")
        best = known
        for candidate in finalists:
            needed = CLEAR if len(candidate.changes) > len(best.changes) else 0
            best = candidate if self._lead(candidate, best, epochs) > needed else best
        return best, epochs

    def _reason(self, best: Candidate, epochs: float) -> str:
        known = self._line[0]
        name, trained = self._levers.recipe(known).name, len({recipe for recipe, _ in self._results})
        if not best.changes:
            return (
                f"The search found no evidence for leaving {name}: of {max(0, trained - 1)} other candidates, "
                f"none kept a lead of {CLEAR} standard errors on validation."
            )
        if self._key(known, epochs) not in self._results or self._result(known, epochs).rejection:
            return f"The search left {name}, which failed or was clearly beaten in short trials."
        scores = [self._result(candidate, epochs).metrics[self.context.metric] for candidate in (best, known)]
        return (
            f"The search left {name} on evidence: in trials of {epochs:.3g} epochs its choice scored {scores[0]:.1f}% "
            f"against {scores[1]:.1f}% on validation, with a loss {self._lead(best, known, epochs):.1f} standard "
            "errors lower."
        )
