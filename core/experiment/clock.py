"""Keeps a run to `runtime.minutes`. The trainings share whatever time the other stages leave."""

from dataclasses import dataclass, field
from itertools import takewhile

from pydantic import BaseModel, ConfigDict

from stillroom.core import timer
from stillroom.core.export.delivery import CONVERSIONS_A_RECOVERY
from stillroom.core.training.pace import Deadline, Work

_MOST_UNUSED_SHARE = 0.05
"""Time for work that may not be needed is set aside only if it is at most this share of the run."""


class Budget(BaseModel):
    """How a plan shares out the minutes."""

    model_config = ConfigDict(frozen=True)

    seconds: float = 0
    """The length of the whole run."""
    stages: dict[str, float] = {}
    """The seconds that each stage should take, from `start`, which ends with the plan, to `evaluate`."""
    scoring: float = 0
    """The processor seconds in which the networks and the int8 file are scored on the held-out images."""
    conversion: float = 0
    """The processor seconds in which the student is converted to another format."""

    def reserve(self, targets: int) -> Work:
        """Returns the work that follows the last training."""
        # The float files take one conversion, the int8 file and the report together another, and each target one.
        serial = (2 + targets) * self.conversion
        recovery = CONVERSIONS_A_RECOVERY * self.conversion
        if recovery <= _MOST_UNUSED_SHARE * self.seconds:
            serial += recovery
        return Work(serial, self.scoring)

    @property
    def report(self) -> Work:
        """The work that follows the checks of the targets."""
        return Work(serial=self.conversion / 2)


@dataclass
class Clock:
    budget: Budget
    targets: int = 0
    """The number of export targets. It may have changed since the plan was made."""
    spent: dict[str, float] = field(default_factory=dict)
    """The seconds of the stages that have finished, in the order in which they did."""
    mark: float = field(default_factory=timer.now)
    """The time at which the present stage began."""
    stage: str | None = None

    def begin(self, stage: str | None) -> None:
        """Ends the stage before. A later run that finds that one cached does not get its time back."""
        if self.stage not in (None, stage):
            self.spent.setdefault(str(self.stage), timer.now() - self.mark)
            self.mark = timer.now()
        self.stage = stage

    @property
    def _finished(self) -> set[str]:
        """The stages that had run when the present one first began."""
        return {"start", *takewhile(lambda name: name != self.stage, self.spent)}

    @property
    def left(self) -> float:
        """The seconds that the run had left when the present stage began."""
        planned = self.budget.stages
        return self.budget.seconds - sum(self.spent.get(name, planned[name]) for name in self._finished & {*planned})

    @property
    def deadline(self) -> Deadline | None:
        """The present stage has the same share of the time before the reserve as it has in the plan."""
        if not self.budget.seconds:
            return None
        end = self.mark + self.left
        if self.stage == "evaluate":
            return Deadline(end, self.budget.report)
        others = self._finished | {"evaluate"}
        ahead = {name: seconds for name, seconds in self.budget.stages.items() if seconds and name not in others}
        share = ahead[self.stage] / sum(ahead.values()) if self.stage in ahead else 1
        return Deadline(end, self.budget.reserve(self.targets), share, self.mark)
