"""Keeps a run to `runtime.minutes`. The trainings share whatever time the other stages leave."""

from dataclasses import dataclass, field, replace
from itertools import takewhile

from pydantic import BaseModel, ConfigDict

from stillroom.core import timer
from stillroom.core.training.pace import Deadline, Work


class Budget(BaseModel):
    """How a plan shares out the minutes."""

    model_config = ConfigDict(frozen=True)

    seconds: float = 0
    """The length of the whole run."""
    stages: dict[str, float] = {}
    """The seconds that each stage should take, from `start`, which ends with the plan, to `evaluate`."""
    evaluation: Work = Work()
    """The work of the `evaluate` stage without any target."""

    def reserve(self, targets: int) -> Work:
        """Returns the work that follows the last training. Each target converts the student once more."""
        return replace(self.evaluation, serial=self.evaluation.serial * (1 + targets))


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
        others = self._finished | {"evaluate"}
        ahead = {name: seconds for name, seconds in self.budget.stages.items() if seconds and name not in others}
        share = ahead[self.stage] / sum(ahead.values()) if self.stage in ahead else 1
        return Deadline(self.mark + self.left, self.budget.reserve(self.targets), share)
