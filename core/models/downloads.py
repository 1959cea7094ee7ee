"""Finds out which published models can be had, for the choices that are left to `auto`."""

import logging
from dataclasses import dataclass, field
from pathlib import Path

from stillroom.core.errors import DownloadError, StillroomError
from stillroom.core.models.architecture import published_version
from stillroom.core.models.loaders.factories import make_model
from stillroom.core.models.source import ModelSource

log = logging.getLogger(__name__)


@dataclass
class Downloads:
    """One run's attempts, by the models' names. Each is tried once, so that all stages make the same choice."""

    failed: set[str] = field(default_factory=set)
    fetched: set[str] = field(default_factory=set)

    def key_parts(self) -> None:
        """A stage's key has the models that were chosen, and not the way to them."""

    def can_get(self, source: ModelSource) -> bool:
        """Whether the model's files are in the cache or can be brought there. A failure is logged with its cause."""
        name = source.settings.model
        if name not in self.failed | self.fetched:
            try:
                _fetch(source)
                self.fetched.add(name)
            except StillroomError as error:
                self.failed.add(name)
                # The factory's own error names no setting, and no setting named this model.
                cause = error.__context__ if isinstance(error.__context__, StillroomError) else error
                log.warning("%s could not be downloaded, so this run does without it: %s", name, cause)
        return name in self.fetched


def _fetch(source: ModelSource) -> None:
    settings, registry = source.settings, source.registry
    if not hasattr(registry.factory(settings.model, source.where), "version"):
        make_model(source)
    elif published_version(settings, registry) is None and not Path(settings.model.partition(":")[2]).is_dir():
        raise DownloadError("Its hub does not answer.")
