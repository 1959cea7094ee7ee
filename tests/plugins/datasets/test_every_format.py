"""One random data set, written in every format, is read the same from all."""

import shutil
import tempfile
from pathlib import Path

import labelling_tools as tools
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from labelling_tools import SPLITS, Item, expected, labels_of, opened

NAMES = ("cat", "10 cent", "é <b>", "NA", "a, b")
SEGMENT = {"task": "segmentation"}
FORMATS = {
    "boxes": [
        (tools.coco, (), {}),
        (tools.yolo, (), {}),
        (tools.yolo, ("pose",), {}),
        (tools.yolo, ("outline",), {}),
        (tools.darknet, (), {}),
        (tools.voc, (), {}),
        (tools.cvat, (), {}),
        (tools.cvat, ("polygon",), {"task": "detection"}),
        (tools.labelme, (), {}),
        (tools.label_studio, (), {}),
        (tools.label_studio, ("brushlabels",), {"task": "detection"}),
        (tools.fiftyone, (), {}),
        (tools.hugging_face, (), {}),
        (tools.box_table, (), {}),
        (tools.open_images, (), {}),
    ],
    "masks": [
        (tools.mask_files, (), {}),
        (tools.coco, ("polygon",), SEGMENT),
        (tools.coco, ("runs",), SEGMENT),
        (tools.coco, ("packed",), SEGMENT),
        (tools.yolo, ("outline",), SEGMENT),
        (tools.cvat, ("polygon",), {}),
        (tools.cvat, ("mask",), {}),
        (tools.labelme, ("polygon",), {}),
        (tools.labelme, ("mask",), {}),
        (tools.label_studio, ("polygonlabels",), {}),
        (tools.label_studio, ("brushlabels",), {}),
    ],
    "classes": [
        (tools.folders, (), {}),
        (tools.label_table, (), {}),
        (tools.cvat, ("tag",), {}),
        (tools.labelme, ("flags",), {}),
        (tools.label_studio, ("choices",), {}),
        (tools.fiftyone, ("classes",), {}),
    ],
}


@st.composite
def data_sets(draw, may_be_empty):
    """The first two images of each split have boxes, and begin with different classes."""
    items, names = [], draw(st.permutations(NAMES))[:3]
    for split in SPLITS:
        for number in range(draw(st.integers(2, 3))):
            height, width, boxes = draw(st.integers(12, 30)), draw(st.integers(12, 30)), []
            for place in range(draw(st.integers(int(number < 2 or not may_be_empty), 3))):
                left, top = draw(st.integers(0, width - 4)), draw(st.integers(0, height - 4))
                right, bottom = draw(st.integers(left + 3, width - 1)), draw(st.integers(top + 3, height))
                boxes.append((draw(st.sampled_from(names)) if place else names[number], left, top, right, bottom))
            items.append(Item(split, f"frame_{number:06}", height, width, boxes))
    return items


@pytest.mark.parametrize("kind", FORMATS)
@settings(max_examples=15)
@given(data=st.data())
def test_every_format_is_read_the_same(kind, data):
    items, is_zipped = data.draw(data_sets(kind != "classes")), data.draw(st.booleans())
    for write, options, chosen in FORMATS[kind]:
        with tempfile.TemporaryDirectory() as folder:
            write(source := Path(folder, "set"), items, *options)
            found = opened(Path(shutil.make_archive(source, "zip", source)) if is_zipped else source, **chosen)
            assert labels_of(found) == expected(items, kind), (write.__name__, options)
            assert (found.left_out, list(found.warnings)) == ([], []), (write.__name__, options)


@settings(max_examples=10)
@given(data_sets(may_be_empty=True))
def test_parquet_whose_images_have_no_names_is_read_the_same(items):
    with tempfile.TemporaryDirectory() as folder:
        tools.parquet(Path(folder), items)
        found = [tools.plain(label) for part in opened(Path(folder)).splits.values() for label in part.labels]
    assert found == list(expected(items, "boxes").values())
