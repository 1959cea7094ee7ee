"""Finds the data's classes among those of a model, by their names."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from stillroom.core.contracts.adapter import Groups
from stillroom.core.data.class_names import tidy, tidy_all


def groups_among(own: Sequence[str], names: Sequence[str], descriptions: Mapping[str, Sequence[str]]) -> Groups:
    """For each of `names`, return the places among `own` of that name and of its descriptions.

    A class named `background` also takes all the places that are left.
    """
    found = ([places_among(own, [text])[0] for text in (name, *descriptions.get(name, ()))] for name in names)
    groups = [{place for place in places if place is not None} for places in found]
    left = set(range(len(own))).difference(*groups)
    return [sorted(x | left if name.casefold() == "background" else x) for name, x in zip(names, groups, strict=True)]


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
