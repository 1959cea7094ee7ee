"""KD-Zero's evolution on top of the best recipe, if budget is left after the simpler changes."""

import itertools
from collections.abc import Generator, Sequence

from stillroom.core.contracts.recipe import Recipe
from stillroom.core.contracts.strategy import SearchStrategy, Trial, TrialResult
from stillroom.plugins.knowledge.distiller.source import DistillerOptions
from stillroom.plugins.search.kd_zero.evolution import Evolution
from stillroom.plugins.search.kd_zero.space import Candidate

# One plain distiller for each kind of input, so that evolution starts from something that learns.
_INITIAL = (
    DistillerOptions(input="map", transforms=("batchnorm",), distance="l2"),
    DistillerOptions(input="embedding", distance="correlation"),
    DistillerOptions(input="map", transforms=("norm_C",), distance="cosine"),
    DistillerOptions(input="logits", distance="correlation"),
)
_STRENGTH = 3


def evolved_distiller(
    strategy: SearchStrategy, base: Recipe, trials: int, epochs: float
) -> Generator[Sequence[Trial], Sequence[TrialResult], tuple[Candidate | None, dict[str, int]]]:
    """The best of `trials` distillers, and how often each part appears among the better ones."""
    evolution = Evolution(strategy, base, epochs, max(2, trials // 4))
    initial = [Candidate(distiller, _STRENGTH) for distiller in _INITIAL if evolution.can_read(distiller)]
    for number in itertools.count(1):
        if (size := min(trials, len(_INITIAL) + (2 if number == 1 else 0))) <= 0:
            break
        yield from evolution.generation(f"generation {number}", size, initial=initial if number == 1 else ())
        trials -= size
    return next(iter(evolution.best(1)), None), evolution.counts()
