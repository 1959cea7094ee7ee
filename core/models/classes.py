"""Brings a network's classes into line with the data's, by name where its weights came with names."""

import re
from collections import defaultdict
from collections.abc import Sequence

from stillroom.core.data.class_names import tidy, tidy_all
from stillroom.core.errors import StillroomError, some
from stillroom.core.models.inputs import DataSpec
from stillroom.core.models.network import Network

_CODE = re.compile(r"(label[ _]?|class[ _]?|n)?\d+", re.IGNORECASE)


def match_classes(network: Network, data_spec: DataSpec, will_train: bool, has_one_class: bool) -> None:
    """Leave `network` with the data's classes, in their order if both have names."""
    count, names = data_spec.classes, data_spec.names
    # One score stands for two classes only where they exclude each other.
    has = 1 if network.is_binary and not has_one_class else network.shapes.classes
    tune = "" if network.inference_model else f"set {network.where}.finetune to true"
    where, own = network.where, network.info.names if len(network.info.names) == has else ()
    places = places_among(own, names)
    if own and names and None not in places:
        if places != list(range(len(own))):
            network.keep_classes([place for place in places if place is not None])
            network.info.notes += (
                f"{where}: {len(names)} of its {len(own)} classes were matched with the data's by name.",
            )
        network.info.names = tuple(names)
        return
    is_other = bool(own and names) and not any(all(map(_CODE.fullmatch, each)) for each in (own, names))
    unknown = some(name for name, place in zip(names, places, strict=True) if place is None)
    if will_train:
        if has != count or is_other:
            network.renew_heads(count)
            if network.info.is_pretrained:
                network.info.notes += (f"{where}: its weights are for other classes, so its head starts new.",)
    elif count and has != count:
        raise StillroomError(
            f"{where}: it has {has} classes, but the data has {count}. "
            + (f"It has no class named {unknown}. " if is_other else "")
            + (
                f"Fine-tune it to your classes: {tune}."
                if tune
                else "A model that can only be run cannot be fine-tuned."
            )
        )
    elif is_other:
        if any(place not in (None, index) for index, place in enumerate(places)):
            raise StillroomError(
                f"{where}: it has the data's classes in another order, but none named {unknown}. Its own are "
                f"{some(own)}. Give the data's classes those names{tune and f', or {tune}'}."
            )
        network.info.warnings += (
            f"{where}: it has no class named {unknown}, so its classes ({some(own)}) are taken to be the data's "
            f"({some(names)}) in that order.",
        )


def places_among(own: Sequence[str], names: Sequence[str]) -> list[int | None]:
    """Where each of `names` is among `own`: as written, or else tidied, or as one synonym in "tench, Tinca tinca"."""
    exact, tidied, synonyms = (defaultdict[str, set[int]](set) for _ in range(3))
    for place, (name, words) in enumerate(zip(own, tidy_all(own), strict=True)):
        exact[name].add(place)
        for spelling in (words, tidy(name)):
            tidied[_squeezed(spelling)].add(place)
            for synonym in spelling.split(","):
                synonyms[_squeezed(synonym)].add(place)
    found = []
    for name, words in zip(names, tidy_all(names), strict=True):
        matches = (table.get(_squeezed(key)) for key in (tidy(name), words) for table in (tidied, synonyms))
        found.append(exact.get(name) or next(filter(None, matches), set()))
    places = [min(each) if len(each) == 1 else None for each in found]
    return places if len(set(places) - {None}) == len(places) - places.count(None) else [None] * len(places)


def _squeezed(words: str) -> str:
    """`GoldFish` is tidied to two words, and is still a goldfish."""
    return words.casefold().replace(" ", "")
