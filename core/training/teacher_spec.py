"""All that one teacher is made from."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from torch import nn

from stillroom.core.compute.seeds import seeded
from stillroom.core.config.model_settings import TeacherSettings
from stillroom.core.contracts.recipe import Recipe
from stillroom.core.models.loading import is_trained_here, load_model
from stillroom.core.models.network import Network
from stillroom.core.training.job import Job
from stillroom.core.training.setup import Setup


@dataclass(frozen=True)
class TeacherSpec:
    setup: Setup
    settings: TeacherSettings
    index: int
    where: str
    alone: Recipe
    """What trains it, if it is trained here."""
    module: nn.Module | None = None
    """A caller's own."""

    @cached_property
    def is_trained(self) -> bool:
        return is_trained_here(self.setup.source(self.settings, self.where, module=self.module))

    def network(self) -> Network:
        """As it is before any training here."""
        classes = len(self.setup.classes()) if self.is_trained else None
        with seeded(self.setup.seed, "teacher", self.index):
            return load_model(self.setup.source(self.settings, self.where, classes, self.module))

    def job(self, build: Callable[[], Network] | None = None) -> Job:
        train = self.setup.train.updated(self.settings.train, "teacher.train")
        is_pretrained = self.settings.finetune or self.module is not None
        return self.setup.job(
            self.alone, lambda *_: (build or self.network)(), train=train, is_pretrained=is_pretrained
        )
