"""Images with boxes: finds their annotations, and checks each box against its image."""

import posixpath
import re
from dataclasses import dataclass, field

from stillroom.core.contracts.data_settings import DataSettings
from stillroom.core.contracts.dataset import Collection
from stillroom.core.data.labels import spelling
from stillroom.core.errors import StillroomError, some
from stillroom.plugins.annotations import Box, Boxes
from stillroom.plugins.datasets.dense import box_files
from stillroom.plugins.datasets.dense.box_files import BadFileError, RawBox, Sheet
from stillroom.plugins.datasets.dense.class_lists import class_list
from stillroom.plugins.datasets.dense.listing import Findings, Index, Listing, split_of, stem_of
from stillroom.plugins.datasets.split_names import reading

MAX_JSON_BYTES, MAX_CLASSES, MAX_BOXES = 1 << 30, 10_000, 2000
_LEEWAY = 0.02
"""Tools round, and count from 1. A box that passes an edge by this share of the side, or by a pixel, is cut to it."""
_YOLO_START = re.compile(rb"[\xef\xbb\xbf\xff\xfe\s\0]*(\d[\d\s\0.,eE+-]*(\n|$)|$)")


@dataclass
class Annotated:
    format: str
    findings: Findings
    sheets: dict[str, tuple[str, Sheet | None]] = field(default_factory=dict)
    """By image: its file of boxes, and what that says if it can be read."""
    splits: dict[str, str] = field(default_factory=dict)
    classes: list[str] = field(default_factory=list)


def find(listing: Listing, settings: DataSettings, only: str | None) -> Annotated | None:
    """In the first format that the source has: COCO, VOC or YOLO."""
    index = Index(listing.images)
    if (found := _coco(listing, index, Findings(listing, settings.skip_bad), only)) or only:
        return found
    for name, suffix, parse in (("Pascal VOC", "xml", box_files.voc), ("YOLO", "txt", box_files.yolo)):
        paired = {file: index.nearest(stem_of(file), file) for file in listing.named(rf".*\.{suffix}")}
        files = [file for file, image in paired.items() if image]
        contents = list(listing.contents(files))
        # Captions lie beside images too.
        if not any(contents) or (
            suffix == "txt" and 2 * sum(bool(_YOLO_START.match(x)) for x in contents) < len(files)
        ):
            continue
        found = Annotated(name, Findings(listing, settings.skip_bad))
        for file, content in zip(files, contents, strict=True):
            try:
                found.sheets[str(paired[file])] = file, parse(content)
            except BadFileError as error:
                found.sheets[str(paired[file])] = file, None
                found.findings.fault(file, str(error))
        folders = {posixpath.dirname(file) for file in files} - {""}
        if orphans := [file for file, image in paired.items() if not image and posixpath.dirname(file) in folders]:
            found.findings.left_out.append(f"Left out {some(orphans, 3)}, for which there is no image.")
        return found
    return None


def _coco(listing: Listing, index: Index, findings: Findings, only: str | None) -> Annotated | None:
    found = Annotated("COCO", findings)
    for file in [only] if only else listing.named(r"(?!captions_|person_keypoints_).*\.json"):
        try:
            if not (content := box_files.coco(listing.text(file, MAX_JSON_BYTES))):
                listing.used.pop()
                continue
        except BadFileError as error:
            raise StillroomError(f"{listing.tree.shown(file)}: {error}.") from None
        by_name = reading(stem_of(file))
        split = None if only else by_name.split if by_name else split_of(file)
        found.classes += [name for name in content[1] if name not in found.classes]
        for name, sheet in content[0].items():
            place = posixpath.join(posixpath.dirname(file), split or "", name.replace("\\", "/"))
            if not (image := index.nearest(stem_of(name), place)):
                findings.fault(file, f"it lists {name}, and there is no such image")
            elif image in found.sheets:
                raise StillroomError(f"{image} is listed in {found.sheets[image][0]} and again in {file}. Keep one.")
            else:
                found.sheets[image] = file, sheet
                found.splits |= {image: split or "train"} if split or only else {}
    return found if found.classes else None


def read(listing: Listing, found: Annotated, settings: DataSettings) -> Collection:
    findings, is_coco = found.findings, found.format == "COCO"
    findings.notes.append(f"Layout: images with boxes, in the {found.format} format.")
    splits = findings.splits(sorted(found.sheets) if is_coco else listing.images, "Main", found.splits)
    if unlisted := [image for image in listing.images if is_coco and image not in found.sheets]:
        findings.left_out.append(f"Left out {len(unlisted):,} image(s) that no COCO file lists: {some(unlisted, 3)}.")
    checker, labels = _Checker(found, settings), dict[str, Boxes | None]()
    annotated = {splits[image] for image in splits if image in found.sheets}
    for image, size in zip(splits, listing.sizes(list(splits)), strict=True):
        file, sheet = found.sheets.get(image, (image, Sheet()))
        if splits[image] not in annotated:
            labels[image] = None
        elif sheet and (boxes := checker.boxes(sheet, size, file, image if is_coco else None)):
            labels[image] = boxes
    if bare := [image for image, label in labels.items() if label and image not in found.sheets]:
        findings.notes.append(f"{len(bare):,} image(s) have no file of boxes, and count as empty: {some(bare, 3)}.")
    if checker.flat:
        findings.left_out.append(f"Left out {len(checker.flat):,} box(es) with no area, in {some(checker.flat, 3)}.")
    used = {box.name for label in labels.values() if label for box in label.boxes}
    # Roboflow's files begin with a class that only groups the others.
    classes = [name for name in found.classes if name in used] if is_coco else checker.numbered or sorted(used)
    collection = findings.collection(splits, labels, classes)
    if not used:
        raise StillroomError(f"data.source: no image in {listing.tree.root} has a box.")
    return collection


class _Checker:
    def __init__(self, found: Annotated, settings: DataSettings) -> None:
        self._findings, self.flat = found.findings, list[str]()
        self._allowed = settings.classes and set(map(spelling, settings.classes))
        self._names, self._origin = dict[int, str](), "its list of categories"
        if found.format == "YOLO":
            self._origin, entries = class_list(found.findings.listing) or ("data.classes", [])
            entries = entries or [(name, None) for name in settings.classes or ()]
            self._names = {place if value is None else value: name for place, (name, value) in enumerate(entries)}
            if not entries:
                numbers = (int(box.name) for _, sheet in found.sheets.values() if sheet for box in sheet.boxes)
                self._names = {n: str(n) for n in range(min(MAX_CLASSES, max(numbers, default=0) + 1))}
                self._origin = f"the limit of {MAX_CLASSES:,} classes"
        self.numbered = list(self._names.values())

    def boxes(self, sheet: Sheet, size: tuple[int, int] | None, file: str, image: str | None) -> Boxes | None:
        """None for an image whose boxes are at fault: without one of them, it would teach that object as empty."""
        size, of = size or sheet.size or (1, 1), f" of {image}" if image else ""
        try:
            if sheet.size not in (None, size):
                stated = "{}x{}, and it is {}x{}".format(*(sheet.size or ())[::-1], *size[::-1])
                raise BadFileError(f"it gives the size{of or ' of its image'} as {stated}")
            if len(sheet.boxes) > MAX_BOXES:
                raise BadFileError(f"the boxes{of} are more than the limit of {MAX_BOXES:,}")
            boxes = [self._box(raw, size, sheet.in_pixels, of) for raw in sheet.boxes]
        except BadFileError as error:
            self._findings.fault(file, str(error))
            return None
        whole = tuple(box for box in boxes if box.corners[0] < box.corners[2] and box.corners[1] < box.corners[3])
        self.flat += [image or file] * (len(boxes) - len(whole))
        return Boxes(whole)

    def _box(self, raw: RawBox, size: tuple[int, int], in_pixels: bool, of: str) -> Box:
        name = raw.name if isinstance(raw.name, str) else self._names.get(raw.name)
        if name is None:
            raise BadFileError(f"a box{of} has the class {raw.name}, which is not in {self._origin}")
        if self._allowed and spelling(name) not in self._allowed:
            raise BadFileError(f'a box{of} has the class "{name}", which is not in data.classes')
        sides, written = size[::-1] * 2, ", ".join(f"{value:g}" for value in raw.corners)
        shares = [value / side if in_pixels else value for value, side in zip(raw.corners, sides, strict=True)]
        if any(abs(share - 0.5) - 0.5 > max(_LEEWAY, 1 / side) for share, side in zip(shares, sides, strict=True)):
            bounds = f"{size[1]}x{size[0]} pixels" if in_pixels else "0 to 1"
            raise BadFileError(f"the box ({written}){of} lies outside its image, of {bounds}")
        if shares[0] > shares[2] or shares[1] > shares[3]:
            raise BadFileError(f"the box ({written}){of} ends before it begins")
        left, top, right, bottom = (min(1.0, max(0.0, share)) for share in shares)
        return Box(name, (left, top, right, bottom), raw.is_crowd)
