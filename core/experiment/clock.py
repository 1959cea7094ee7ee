"""Keeps a run to `runtime.minutes`: what one stage takes beyond its plan, the trainings after it make up."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import takewhile

_FIXED = ("evaluate", "targets")
"""These cannot be shortened."""


class Stopwatch:
    def __init__(self, before: float = 0) -> None:
        """`before` are seconds that have passed already."""
        self._wall, self._cpu = time.perf_counter() - before, time.process_time() - before

    def working_seconds(self) -> float:
        """Wall time, but without the waiting for a download, during which the processor idles."""
        return min(time.perf_counter() - self._wall, time.process_time() - self._cpu)


@dataclass
class Clock:
    seconds: float
    """Of the whole run."""
    planned: Mapping[str, float]
    spent: dict[str, float] = field(default_factory=dict)
    """By the stages that have finished, in the order in which they did."""
    mark: float = field(default_factory=time.time)
    """When the present stage began."""
    stage: str | None = None

    def begin(self, stage: str | None) -> None:
        """Ends the stage before. A later run that finds that one cached does not get its time back."""
        if self.stage not in (None, stage):
            self.spent.setdefault(str(self.stage), time.time() - self.mark)
            self.mark = time.time()
        self.stage = stage

    @property
    def _ahead(self) -> dict[str, float]:
        """The present stage, and those that had not run when it first began."""
        done = {"start", *takewhile(lambda name: name != self.stage, self.spent)}
        return {name: seconds for name, seconds in self.planned.items() if name not in done}

    @property
    def left(self) -> float:
        """The seconds that the run had left when the present stage began."""
        earlier = self.planned.keys() - self._ahead.keys()
        return self.seconds - sum(self.spent.get(name, self.planned[name]) for name in earlier)

    @property
    def deadline(self) -> float | None:
        """The present stage gets the share of the time left that it has in the plan. The last gets all of it."""
        ahead = self._ahead
        if self.stage in _FIXED and self.stage in ahead:
            return self.mark + self.left - ahead.get("targets", 0)
        fixed = sum(ahead.pop(name, 0) for name in _FIXED)
        own = ahead.get(str(self.stage))
        return self.mark + (self.left - fixed) * own / sum(ahead.values()) if own else None
