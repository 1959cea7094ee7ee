"""Pascal VOC: an XML file for each image. Objects marked as difficult count as the others do."""

from functools import partial

from stillroom.core.contracts.dataset import Collection
from stillroom.plugins.datasets.claims import BOXES, Claim, by_coverage
from stillroom.plugins.datasets.dense.annotated import Annotated
from stillroom.plugins.datasets.dense.documents import xml_of
from stillroom.plugins.datasets.dense.shapes import BadFileError, Shape, Sheet, class_named, numbers, stated_size
from stillroom.plugins.datasets.listing import Listing, spread


def recognize(listing: Listing) -> Claim | None:
    files = listing.paired_files(".xml")
    if not any(listing.mentions(file, "<bndbox") for file in spread(files, 100)):
        return None
    return Claim(by_coverage(listing, files), [BOXES], files, partial(_read, listing))


def _read(listing: Listing) -> Collection:
    found = Annotated(listing, title="Pascal VOC")
    for image, file, sheet in found.parsed(found.pair(".xml"), parse):
        found.sheets[image] = file, sheet
    return found.finish(BOXES, found.photographs())


def parse(content: bytes) -> Sheet:
    root = xml_of(content)
    sheet = Sheet(size=stated_size(root.findtext("size/height"), root.findtext("size/width")))
    for number, item in enumerate(root.findall("object"), 1):
        corners = (item.findtext(f"bndbox/{key}") for key in ("xmin", "ymin", "xmax", "ymax"))
        if not (name := (item.findtext("name") or "").strip()):
            raise BadFileError(f"object {number} has no name")
        sheet.shapes.append(Shape(class_named(name), numbers(corners, f"the box of object {number}")))
    return sheet
