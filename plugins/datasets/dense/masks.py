"""Images with masks of the same names: in a folder of their own, or beside them with an ending such as `_mask`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

from stillroom.core.contracts.data_settings import DataSettings
from stillroom.core.contracts.dataset import Collection, RawImage
from stillroom.core.data.decode import BadImageError
from stillroom.core.errors import StillroomError, some
from stillroom.plugins.annotations import Mask
from stillroom.plugins.datasets.dense import mask_files
from stillroom.plugins.datasets.dense.class_lists import class_list
from stillroom.plugins.datasets.dense.listing import MASK_WORD, Findings, Index, Listing, folder_reading, stem_of
from stillroom.plugins.datasets.dense.mask_files import Contents, as_colour, is_colour, shown

_MASK_ENDING = re.compile(f"(?i)(?:[-_. ]gtfine)?[-_. ](?:{MASK_WORD})$")
_WEAK_ENDING = re.compile("(?i)[-_](?:l|m|p|leftimg8bit|sat|image|img|rgb)$")
_OTHER_MASKS = re.compile("(?i)(^|/)segmentationobject/|_gtfine_(color|instanceids)\\.")
_VOID = ("void", "ignore", "ignored", "unlabeled", "unlabelled", "__ignore__")
_USUAL_IGNORED, _MOST_GAPS = 255, 32


@dataclass(frozen=True)
class Pairs:
    masks: dict[str, str | None]
    """For each image."""
    orphans: list[str]


def _is_mask(name: str) -> bool:
    kinds = [kind for part in name.split("/")[:-1] if (kind := folder_reading(part)[1])]
    return kinds[-1:] == ["masks"] or bool(_MASK_ENDING.search(stem_of(name)))


def find(listing: Listing) -> Pairs | None:
    """None unless most of what looks like a mask has an image."""
    files = [name for name in listing.images if not _OTHER_MASKS.search(name)]
    masks = dict.fromkeys(filter(_is_mask, files))
    found: dict[str, str | None] = dict.fromkeys(name for name in files if name not in masks)
    exact, loose = Index(found), Index(found, lambda name: _WEAK_ENDING.sub("", stem_of(name)))
    orphans = []
    for mask in masks:
        stem = _MASK_ENDING.sub("", stem_of(mask))
        image = exact.nearest(stem_of(mask), mask) or exact.nearest(stem, mask)
        if not (image := image or loose.nearest(_WEAK_ENDING.sub("", stem), mask)):
            orphans.append(mask)
        elif other := found[image]:
            raise StillroomError(f"{listing.tree.shown(image)} has two masks: {other} and {mask}. Keep one.")
        else:
            found[image] = mask
    return Pairs(found, orphans) if 2 * len(orphans) < len(masks) else None


def read(listing: Listing, pairs: Pairs, settings: DataSettings) -> Collection:
    findings = Findings(listing, settings.skip_bad)
    splits = findings.splits(list(pairs.masks), "Segmentation")
    masked = {image: mask for image in splits if (mask := pairs.masks[image])}
    labels: dict[str, Mask | None] = {}
    with_masks = {splits[image] for image in masked}
    for image in (image for image in splits if image not in masked):
        if splits[image] in with_masks:
            findings.fault(image, "it has no mask")
        else:
            labels[image] = None
    if pairs.orphans:
        findings.left_out.append(f"Left out {len(pairs.orphans):,} mask(s) with no image: {some(pairs.orphans, 3)}.")
    files = _surveyed(masked, findings)
    by_colour = _are_read_by_colour([found for _, found in files.values()])
    values = {
        image: found.palette.values() if by_colour and found.palette else found.values
        for image, (_, found) in files.items()
    }
    key = _Key({value for each in values.values() for value in each}, files, findings, settings)
    for image, (raw, _) in files.items():
        if unknown := [shown(value) for value in values[image] if value not in key.names and value not in key.ignored]:
            findings.fault(masked[image], f"it has the value {some(unknown)}, and {key.origin} has no such class")
        else:
            own = {value: key.names[value] for value in values[image] if value not in key.ignored}
            labels[image] = Mask(partial(mask_files.pixel_values, raw, by_colour), own)
    return findings.collection(splits, dict(sorted(labels.items())), key.classes)


def _surveyed(masked: Mapping[str, str], findings: Findings) -> dict[str, tuple[RawImage, Contents]]:
    listing, files = findings.listing, {}
    listing.used += masked.values()
    sizes, raws = listing.sizes(list(masked)), listing.raws(list(masked.values()))
    for (image, mask), size, raw in zip(masked.items(), sizes, raws, strict=True):
        try:
            found = mask_files.contents(raw)
        except BadImageError as error:
            findings.fault(mask, str(error))
            continue
        if size in (None, found.size):
            files[image] = raw, found
        elif size:
            findings.fault(mask, "it is {}x{} pixels, and its image {}x{}".format(*found.size[::-1], *size[::-1]))
    return files


def _are_read_by_colour(files: list[Contents]) -> bool:
    """A palette's indices are the classes, unless a program has given each file a palette of its own."""
    entries = {entry for found in files for entry in (found.palette or {}).items()}
    is_shared = len(entries) == len({index for index, _ in entries}) == len({colour for _, colour in entries})
    is_grey = not any(is_colour(colour) for _, colour in entries) and len({colour for _, colour in entries}) > 1
    is_mixed = any(is_colour(value) for found in files for value in found.values)
    return is_mixed or is_grey or (not is_shared and len({colour for _, colour in entries}) > 1)


class _Key:
    """Which class each value of the masks stands for."""

    def __init__(
        self,
        values: set[int],
        files: Mapping[str, tuple[RawImage, Contents]],
        findings: Findings,
        settings: DataSettings,
    ) -> None:
        file, listed = class_list(findings.listing) or (None, [])
        self.origin = file or "data.classes"
        in_colour = any(map(is_colour, values))
        written = {value: shown(as_colour(value) if in_colour else value) for value in values}
        stated = settings.ignore_index
        words = {word.lower() for word in (_VOID if stated is None else stated)}
        is_binary = values == {0, _USUAL_IGNORED}
        if stated is None and not in_colour and not is_binary and all(n != _USUAL_IGNORED for _, n in listed):
            words.add(str(_USUAL_IGNORED))
        self.ignored = {value for value in values if written[value] in words}
        kept = sorted(values - self.ignored, key=as_colour if in_colour else None)
        palette = {index: colour for _, found in files.values() for index, colour in (found.palette or {}).items()}
        if listed or (settings.classes and not {*settings.classes} & {*written.values()}):
            entries = listed or [(name, None) for name in settings.classes or ()]
            self.names = self._by_list(entries, kept, palette, in_colour, is_binary)
            self.classes = [name for name, _ in entries]
        else:
            has_few_gaps = not in_colour and not is_binary and max(kept, default=0) < len(kept) + _MOST_GAPS
            self.names = {value: written[value] for value in kept}
            self.classes = [*map(str, range(max(kept, default=0) + 1))] if has_few_gaps else [*self.names.values()]
        self.ignored |= {value for value, name in self.names.items() if name.lower() in words}
        # An ignored class keeps its place among the others, so that a teacher's outputs keep theirs.
        while self.classes and self.classes[-1].lower() in words:
            self.classes.pop()
        if settings.classes:
            self.names = {value: name for value, name in self.names.items() if name in settings.classes}
            self.origin = "data.classes"
        if files and len(values - self.ignored) < 2:
            raise StillroomError("data.source: the masks have only one class that is not ignored. They need two.")
        named = f"named in {file}" if file else "the masks' colours" if in_colour else "the masks' values"
        findings.notes += [f"Layout: images with masks. The classes are {named}."]
        ignored = some(written[value] for value in sorted(self.ignored & values))
        findings.notes += [f"Ignored in the masks: {ignored or 'nothing'}. data.ignore_index chooses."]

    def _by_list(
        self,
        entries: list[tuple[str, int | None]],
        kept: list[int],
        palette: dict[int, int],
        in_colour: bool,
        is_binary: bool,
    ) -> dict[int, str]:
        colours = {value: name for name, value in entries if value is not None and is_colour(value)}
        if in_colour and not colours:
            raise StillroomError(
                f"{self.origin} names classes, but not their colours, and the masks have {some(map(shown, kept))}. "
                "Put a class_dict.csv with the columns name, r, g and b beside them."
            )
        if colours and (in_colour or palette or all(as_colour(value) in colours for value in kept)):
            own = {value: as_colour(value if in_colour else palette.get(value, value)) for value in kept}
            return {value: colours[colour] for value, colour in own.items() if colour in colours}
        if is_binary and len(entries) == 2 and _USUAL_IGNORED in kept:
            return {0: entries[0][0], _USUAL_IGNORED: entries[1][0]}
        return {place if value is None or colours else value: name for place, (name, value) in enumerate(entries)}
