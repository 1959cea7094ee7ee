"""Every file of a source, the split that each belongs to, and which annotation goes with which image."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from stillroom.core.config.text import decode_table, read_bytes
from stillroom.core.contracts.dataset import Collection, RawImage
from stillroom.core.data.decode import BadImageError, has_image_suffix, upright_size
from stillroom.core.data.labels import spelling
from stillroom.core.errors import StillroomError, some
from stillroom.plugins.datasets.split_names import split_named
from stillroom.plugins.datasets.tree import Tree

MAX_DEPTH, MAX_TEXT_BYTES = 6, 16 << 20
_SPLIT = "train(?:ing)?|val(?:id(?:ation)?)?|test(?:ing)?"
IMAGE_WORD = "(?:jpe?g|png|leftimg8bit|rgb|input|raw|original)?(?:images?|imgs?|frames?|photos?)?"
MASK_WORD = (
    "(?:ped|semantic|seg(?:mentation)?)?(?:masks?|labels?|labelids|ann(?:ot(?:ation)?s?)?|gt(?:fine)?|groundtruths?|"
    "seg(?:mentations?)?|segmentationclass|trimaps?|targets?)"
)


def _letters(name: str) -> str:
    return re.sub("[^a-z0-9]|[0-9]+$", "", name.lower())


@cache
def folder_reading(name: str) -> tuple[str | None, str | None]:
    """The split that a folder's name speaks of, and whether it is one of `images` or of `masks`."""
    for kind, word in (("masks", MASK_WORD), ("images", IMAGE_WORD)):
        found = re.fullmatch(f"({_SPLIT})?(?:set|data)?({word})(?:dir)?({_SPLIT})?", _letters(name))
        if found and (found[2] or found[1]):
            return split_named(found[1] or found[3] or ""), kind if found[2] else None
    return None, None


def split_of(name: str) -> str | None:
    """By the innermost of its folders that names one."""
    return next(filter(None, (folder_reading(part)[0] for part in reversed(name.split("/")[:-1]))), None)


def stem_of(name: str) -> str:
    return spelling(posixpath.splitext(posixpath.basename(name.replace("\\", "/")))[0])


def _place(name: str) -> tuple[str | None, tuple[str, ...]]:
    """Its split, and the folders that say nothing of the layout."""
    return split_of(name), tuple(part for part in name.split("/")[:-1] if folder_reading(part) == (None, None))


class Index:
    """Images by the stems of their names."""

    def __init__(self, images: Iterable[str], stem: Any = stem_of) -> None:
        self._images = defaultdict(list)
        for image in images:
            self._images[stem(image)].append(image)

    def nearest(self, stem: str, annotation: str) -> str | None:
        """The image of that stem which lies as `annotation` does. Splits and scenes often repeat their names."""
        split, folders = _place(annotation)
        found = [image for image in self._images.get(stem, ()) if not split or split_of(image) in (split, None)]
        fits = [(split_of(image) == split, len({*folders} & {*_place(image)[1]})) for image in found]
        best = [image for image, fit in zip(found, fits, strict=True) if fit == max(fits)]
        if len(best) > 1:
            raise StillroomError(f"{annotation} could belong to several images: {some(best)}. Keep one.")
        return best[0] if best else None


class Listing:
    def __init__(self, tree: Tree) -> None:
        self.tree, self.files = tree, list(self._below(tree, "", 0))
        self.images = [name for name in self.files if has_image_suffix(name)]
        self.used: list[str] = []
        """The files other than images that were read."""

    def _below(self, tree: Tree, folder: str, depth: int) -> Iterator[str]:
        folders, files = tree.entries(folder)
        yield from (posixpath.join(folder, name) for name in files)
        for name in folders if depth < MAX_DEPTH else ():
            yield from self._below(tree, posixpath.join(folder, name), depth + 1)

    def named(self, pattern: str) -> list[str]:
        """The files whose bare names match, the outermost first."""
        found = (name for name in self.files if re.fullmatch(pattern, posixpath.basename(name), re.IGNORECASE))
        return sorted(found, key=lambda name: name.count("/"))

    def raws(self, names: Sequence[str]) -> Iterator[RawImage]:
        """Each file's path or content. A zip is opened once for all."""
        return iter(self.tree.part([None] * len(names), names, "").images())

    def contents(self, names: Sequence[str]) -> Iterator[bytes]:
        self.used += names
        for raw in self.raws(names):
            yield raw if isinstance(raw, bytes) else read_bytes(Path(str(raw)), MAX_TEXT_BYTES)

    def text(self, name: str, max_bytes: int = MAX_TEXT_BYTES) -> str:
        self.used.append(name)
        return decode_table(self.tree.content(name, max_bytes), self.tree.shown(name), None)[0]

    def sizes(self, images: Sequence[str]) -> Iterator[tuple[int, int] | None]:
        """None for a damaged image, which is named or skipped when it is decoded."""
        for raw in self.raws(images):
            try:
                yield upright_size(raw)
            except BadImageError:
                yield None

    def listed_splits(self, folder: str) -> dict[str, str]:
        """By stem, from lists such as Pascal VOC's `ImageSets/Main/train.txt`, where `folder` is `Main`."""
        lists = [name for name in self.named(f"({_SPLIT}|trainval)\\.txt") if not split_of(name)]
        own = [name for name in lists if posixpath.dirname(name).lower().endswith(folder.lower())]
        by_split = {split_named(stem_of(name)): name for name in reversed(own or lists)}
        found: dict[str, str] = {}
        for split in (None, "train", "validation", "test"):
            if split in by_split and (split or "train" not in by_split):
                for line in filter(None, map(str.strip, self.text(by_split[split]).splitlines())):
                    # A line is a name with or without its suffix, perhaps with more words after it.
                    stems = (stem_of(words + end) for words in (line, line.split()[0]) for end in (".x", ""))
                    found[next((stem for stem in stems if stem in self._stems), line)] = split or "train"
        return found if "train" in found.values() else {}

    @cached_property
    def _stems(self) -> set[str]:
        return set(map(stem_of, self.images))


@dataclass
class Findings:
    """What a reader has to tell."""

    listing: Listing
    skip_bad: bool
    notes: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    _faults: list[str] = field(default_factory=list)

    def fault(self, file: str, problem: str) -> None:
        self._faults.append(f"{self.listing.tree.shown(file)}: {problem}")

    def splits(self, images: Sequence[str], lists: str, stated: Mapping[str, str] | None = None) -> dict[str, str]:
        """The split of each image that has one: as its annotations state, its folders say, or a list has it."""
        found = {image: (stated or {}).get(image) or split_of(image) for image in images}
        if not any(found.values()):
            listed = self.listing.listed_splits(lists)
            found = {image: listed.get(stem_of(image)) if listed else "train" for image in images}
        elif "train" not in found.values():
            found = {image: split or "train" for image, split in found.items()}
        if outside := [image for image, split in found.items() if not split]:
            self.left_out.append(f"Left out {len(outside):,} image(s) that are in no split: {some(outside, 3)}.")
        return {image: split for image, split in found.items() if split}

    def collection(self, splits: Mapping[str, str], labels: Mapping[str, Any], classes: Sequence[str]) -> Collection:
        """Of the images in `labels`, unless something was at fault."""
        if self._faults and not self.skip_bad:
            shown = "\n".join(f"  {fault}." for fault in self._faults[:10])
            more = f"\n  and {len(self._faults) - 10:,} more." * (len(self._faults) > 10)
            raise StillroomError(f"data.source: mend these, or set data.skip_bad to true:\n{shown}{more}")
        if self._faults:
            self.left_out.append(f"Left out, as data.skip_bad allows: {some(self._faults, 3)}.")
        tree, parts = self.listing.tree, {}
        for split in ("train", "validation", "test"):
            if images := [image for image in labels if splits[image] == split]:
                folder = posixpath.commonpath([posixpath.dirname(image) for image in images])
                parts[split] = tree.part([labels[image] for image in images], images, folder and f"{folder}/")
        files = tree.files([*map(tree.shown, dict.fromkeys([*labels, *self.listing.used]))])
        return Collection(parts, classes, files, self.notes, self.left_out)
