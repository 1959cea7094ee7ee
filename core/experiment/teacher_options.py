"""The foundation teachers that a time plan may choose among, and the seconds that each would take on this machine."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

from stillroom.core.compute.runtime import Runtime
from stillroom.core.config.model_settings import TeacherSettings
from stillroom.core.data.store import Split
from stillroom.core.experiment.experiment import Experiment
from stillroom.core.experiment.teacher import checked_network
from stillroom.core.models.architecture import is_unreachable
from stillroom.core.teacher.encoders import ranked_encoders
from stillroom.core.teacher.single_pass import ImageSource, SinglePass


@dataclass(frozen=True)
class TeacherOption:
    settings: TeacherSettings
    """What the `teacher` section would be, with its model and its size stated."""
    merit: float
    seconds: dict[str, float]
    """By split, for the images whose outputs are not stored yet."""


def teacher_options(experiment: Experiment, splits: Sequence[Split], images: ImageSource) -> Iterator[TeacherOption]:
    """For a single teacher that fits a head, the best first; none for any other. What the user set is kept.

    An encoder is downloaded and timed, on a few images at one size, only when the first of its options is reached.
    """
    if len(specs := experiment.teacher_specs) != 1 or not specs[0].fits_head:
        return
    data, registry, (stated,), (chosen,) = experiment.data, experiment.registry, experiment.settings.teachers, specs

    @cache
    def timed(model: str) -> tuple[TeacherSettings, SinglePass, float]:
        settings = chosen.settings.model_copy(update={"model": model})
        spec = replace(chosen, settings=settings, setup=experiment.setup.for_stage([settings], experiment.alone))
        single = SinglePass(checked_network(spec), Runtime.choose(spec.setup.runtime), images)
        return settings, single, single.image_seconds(data.train) / math.prod(single.network.spec.size)

    def option(model: str, side: int | None, merit: float) -> TeacherOption:
        settings, single, pixel_seconds = timed(model)
        size = (side, side) if side else single.network.spec.size
        seconds = {split.name: single.missing(split, size) * pixel_seconds * math.prod(size) for split in splits}
        return TeacherOption(settings.model_copy(update={"size": size, "weight": stated.weight}), merit, seconds)

    if stated.size or not chosen.encoder:
        yield option(chosen.settings.model, None, 0)
        return
    for encoder, side in ranked_encoders(data, registry):
        other = chosen.settings.model_copy(update={"model": encoder.model})
        if encoder == chosen.encoder or (stated.model == "auto" and not is_unreachable(other, registry)):
            yield option(encoder.model, side, encoder.merits[side])
