"""Short trials try changes to the starting recipe, and long trials decide which of them to keep.

Two candidates are compared by their losses on the same validation images. A lead counts only at two standard errors.
"""

from collections.abc import Generator, Sequence
from typing import Any, TypeVar

from pydantic import Field

from stillroom.core.contracts.options import Options as BaseOptions
from stillroom.core.contracts.score_kind import ScoreKind
from stillroom.core.contracts.significance import CLEAR, lead
from stillroom.core.contracts.strategy import Choice, Search, SearchContext, SearchStrategy, Trial, TrialResult
from stillroom.plugins.search.auto.candidates import Candidate, Change, SearchSpace
from stillroom.plugins.search.auto.distillers import evolved_distiller

T = TypeVar("T")
Rounds = Generator[Sequence[Trial], Sequence[TrialResult], T]

_SHORT_BUDGET = 0.55
_SHORTEST_SHARE, _FEWEST_STEPS = 0.1, 100
_ROUND_SIZE, _FINALISTS = 3, 3
_FEWEST_DISTILLERS = 4
_TOLERATED_DROP = 1
"""In points of the task's metric: a lower loss does not count if the metric falls by more than this."""


class Auto(SearchStrategy):
    class Options(BaseOptions):
        recipes: list[Any] = Field(default_factory=list)
        """More recipes to try against `recipe`, before the built-in ones."""

    def __init__(self, options: Options, context: SearchContext) -> None:
        super().__init__(options, context)
        self._space = SearchSpace(context, [context.load(spec) for spec in options.recipes])
        self._results: dict[tuple[str, float], TrialResult] = {}
        self._spent, self._counts = 0.0, dict[str, int]()
        self._leaders = [Candidate()]
        """The starting recipe, then each candidate that clearly beat the one before it."""
        self._promising: list[tuple[float, Change]] = []
        """Changes that were ahead, but not clearly, each with its lead."""

    def fitness(self, result: TrialResult) -> float:
        losses = result.image_losses
        return sum(losses) / len(losses) if losses else result.metrics["val_loss"]

    def run(self) -> Search:
        context = self.context
        if not context.score_kind.is_held_out:
            reason = f'The search kept the recipe "{context.recipe.name}", as no held-out images can score its trials.'
            return Choice(context.recipe, reason=reason)
        changes = self._space.changes()
        epochs = max(_SHORTEST_SHARE * context.epochs, _FEWEST_STEPS / context.steps_per_epoch)
        epochs = min(epochs, context.epochs, _SHORT_BUDGET * context.budget / (2 + len(self.options.recipes)))
        epochs = yield from self._short_trials([c for c in changes if not c.needs_long_trial], epochs)
        best, epochs = yield from self._long_trials([c for c in changes if c.needs_long_trial], epochs)
        recipe = self._space.recipe(best)
        return Choice(recipe, counts=self._counts, reason=self._reason(best, epochs))

    def _key(self, candidate: Candidate, epochs: float) -> tuple[str, float]:
        return self._space.recipe(candidate).model_dump_json(exclude={"name"}), epochs

    def _result(self, candidate: Candidate, epochs: float) -> TrialResult:
        return self._results[self._key(candidate, epochs)]

    def _train(self, candidates: Sequence[Candidate], epochs: float, group: str) -> Rounds[None]:
        fresh = {key: self._space.recipe(c) for c in candidates if (key := self._key(c, epochs)) not in self._results}
        results = yield [Trial(recipe, epochs, group) for recipe in fresh.values()]
        self._results |= dict(zip(fresh, results, strict=True))
        self._spent += epochs * len(fresh)

    def _lead(self, own: Candidate, other: Candidate, epochs: float) -> float:
        """How far `own` is ahead, in standard errors. A trial that failed is infinitely far behind."""
        mine, theirs = self._result(own, epochs), self._result(other, epochs)
        if mine.rejection or theirs.rejection:
            return float("-inf" if mine.rejection else "inf")
        found, metric = lead(mine.image_losses, theirs.image_losses), self.context.metric
        return min(found, 0) if mine.metrics[metric] < theirs.metrics[metric] - _TOLERATED_DROP else found

    def _trials_left(self, epochs: float, share: float) -> int:
        return int((share * self.context.budget - self._spent) / epochs + 1e-9)

    def _short_trials(self, queue: list[Change], epochs: float) -> Rounds[float]:
        """Try the changes a few at a time on the leader. Returns the epochs of the last trials."""
        number, has_signal = 0, False
        while queue:
            leader, number = self._leaders[-1], number + 1
            left = self._trials_left(epochs, _SHORT_BUDGET) - (self._key(leader, epochs) not in self._results)
            size = min(left, max(_ROUND_SIZE, len(self.options.recipes) * (number == 1)))
            if not (changes := (yield from self._next_changes(queue, size, f"round {number}"))):
                return epochs
            yield from self._train([leader, *map(leader.changed, changes)], epochs, f"round {number}")
            leads = sorted(((self._lead(leader.changed(c), leader, epochs), c) for c in changes), key=lambda x: -x[0])
            winners = [change for found, change in leads if found >= CLEAR]
            self._promising += [(found, change) for found, change in leads if CLEAR / 2 <= found < CLEAR]
            if winners:
                self._leaders.append(leader.changed(winners[0]))
                others = [change for change in winners if change.dimension != winners[0].dimension]
                queue[:0] = [*others, *filter(None, [winners[0].next_step])]
            has_signal = has_signal or any(CLEAR <= abs(found) < float("inf") for found, _ in leads)
            if not has_signal and 2 * epochs <= self.context.epochs:
                if self._trials_left(2 * epochs, _SHORT_BUDGET) < 2:
                    return epochs
                epochs *= 2
        if self.context.teacher and (left := self._trials_left(epochs, _SHORT_BUDGET)) >= _FEWEST_DISTILLERS:
            yield from self._add_distiller(left, epochs)
        return epochs

    def _next_changes(self, queue: list[Change], size: int, group: str) -> Rounds[list[Change]]:
        """Take the next changes that can run, and record the others as rejected."""
        leader, changes = self._leaders[-1], list[Change]()
        while queue and len(changes) < size:
            candidate = leader.changed(change := queue.pop(0))
            if why := self._space.rejection(candidate):
                yield [Trial(self._space.recipe(candidate), 0, group, rejection=why)]
            elif self._key(candidate, 0) != self._key(leader, 0):
                changes.append(change)
        return changes

    def _add_distiller(self, trials: int, epochs: float) -> Rounds[None]:
        leader = self._leaders[-1]
        found, self._counts = yield from evolved_distiller(self, self._space.recipe(leader), trials, epochs)
        self._spent += trials * epochs
        if found:
            losses = leader.changes["losses"].value if "losses" in leader.changes else self.context.recipe
            recipe = found.on_top_of(losses)
            self._promising.append((CLEAR, Change("losses", recipe.name, recipe)))

    def _long_trials(self, slow: list[Change], short_epochs: float) -> Rounds[tuple[Candidate, float]]:
        """Spend the rest of the budget on a few long trials. To win, a candidate must clearly beat simpler ones."""
        initial, leader = self._leaders[0], self._leaders[-1]
        promising = [change for _, change in sorted(self._promising, key=lambda item: -item[0])]
        undecided = [leader.changed(change) for change in (*slow[:1], *promising[:1], *slow[1:], *promising[1:])]
        # Short trials favour high learning rates and feature maps, which speed up learning but may hurt later. So a new
        # leader is also compared with itself under the next recipe's losses, and with the previous leader.
        plainer = [leader.changed(change) for change in self._space.other_recipes()[:1] if leader.changes]
        plainer = [candidate for candidate in plainer if not self._space.rejection(candidate)]
        wanted = [initial, leader, *plainer, *self._leaders[-2:-1], *undecided]
        distinct = list({self._key(candidate, 0): candidate for candidate in wanted}.values())
        left = self.context.budget - self._spent
        count = max(_FINALISTS, int(left / (self.context.epochs / 2)))
        finalists = sorted(distinct[: min(count, int(left / short_epochs + 1e-9))], key=lambda c: len(c.changes))
        if len(finalists) < 2:
            return leader, short_epochs
        epochs = min(left / len(finalists), self.context.epochs)
        yield from self._train(finalists, epochs, "final")
        best = initial
        for candidate in finalists:
            needed = CLEAR if len(candidate.changes) > len(best.changes) else 0
            best = candidate if self._lead(candidate, best, epochs) > needed else best
        return best, epochs

    def _reason(self, best: Candidate, epochs: float) -> str:
        initial = self._leaders[0]
        name, chosen = (self._space.recipe(candidate).name for candidate in (initial, best))
        if not best.changes:
            others = max(0, len({recipe for recipe, _ in self._results}) - 1)
            return (
                f'The search kept the recipe "{name}". It tried {others} other{"s" * (others != 1)}, and found no '
                f"evidence of a better one: that takes a validation loss lower by {CLEAR} standard errors."
            )
        if self._key(initial, epochs) not in self._results or self._result(initial, epochs).rejection:
            return f'The search chose "{chosen}", because "{name}" failed or was clearly worse in short trials.'
        new, old = (self._result(candidate, epochs).metrics[self.context.metric] for candidate in (best, initial))
        kind = self.context.score_kind
        scored = "it scored" if kind is ScoreKind.ACCURACY else f"its {kind.words} was"
        return (
            f'The search chose "{chosen}" instead of "{name}", because its validation loss was lower by '
            f"{self._lead(best, initial, epochs):.1f} standard errors. In trials of {epochs:.3g} epochs, {scored} "
            f"{new:.1f}% against {old:.1f}%."
        )
