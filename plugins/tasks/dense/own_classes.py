"""Finds the data's classes among those of a finished segmenter or detector."""

from collections.abc import Sequence

from stillroom.core.data.class_names import is_code
from stillroom.core.errors import StillroomError, some
from stillroom.core.models.classes import places_among
from stillroom.core.models.source import ModelSource
from stillroom.plugins.tasks.dense.adapter import Groups
from stillroom.plugins.tasks.dense.network import DenseNetwork


def groups_among(own: Sequence[str], names: Sequence[str], descriptions: dict[str, Sequence[str]]) -> Groups:
    """Each class stands for those of its name and of its descriptions. `background` takes all that are left."""
    found = ([places_among(own, [text])[0] for text in (name, *descriptions.get(name, ()))] for name in names)
    groups = [{place for place in places if place is not None} for places in found]
    left = set(range(len(own))).difference(*groups)
    return [sorted(x | left if name.casefold() == "background" else x) for name, x in zip(names, groups, strict=True)]


def chosen_groups(own: Sequence[str], source: ModelSource, can_learn: bool) -> tuple[Groups | None, tuple[str, ...]]:
    """With a warning that names the classes that it cannot know. None where the names tell nothing."""
    data, where = source.data, source.where
    if not own or all(map(is_code, own)):
        return None, ()
    groups = groups_among(own, data.names, dict(data.descriptions))
    unknown = [name for name, group in zip(data.names, groups, strict=True) if not group]
    remedy = "If it has another word for one, give that in data.descriptions."
    if not any(group and name.casefold() != "background" for name, group in zip(data.names, groups, strict=True)):
        if len(own) == data.classes:
            return None, ()
        if not can_learn:
            raise StillroomError(
                f"{where}: it has no class named {some(unknown)}. Its own are {some(own)}. {remedy} "
                f"Or set {where}.finetune to true."
            )
    fate = "Only labels can teach it that" if can_learn else "It cannot teach that"
    return groups, (f"{where}: it has no class named {some(unknown)}. {fate}. {remedy}",) * bool(unknown)


def with_the_datas_classes(network: DenseNetwork, source: ModelSource) -> DenseNetwork:
    own = network.info.names if len(network.info.names) == network.shapes.classes else ()
    groups, warnings = chosen_groups(own, source, can_learn=False) if own != source.data.names else (None, ())
    if groups:
        network.select(groups)
        network.info.names, network.info.warnings = source.data.names, network.info.warnings + warnings
        network.info.notes += (f"{source.where}: its {len(own)} classes were matched with the data's by name.",)
    return network
