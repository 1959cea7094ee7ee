import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import save, scene, size_of, split_of, voc_text, write_boxes
from workshop import SHARED, ingest, needs_shared

from stillroom import StillroomError
from stillroom.plugins.datasets.dense.shapes import BadFileError
from stillroom.plugins.datasets.formats import voc, yolo_lines


@pytest.mark.parametrize("form", ["coco", "voc", "yolo"])
def test_every_format_gives_the_same_boxes(form, tmp_path):
    data, test, _ = ingest(write_boxes(tmp_path / "set", form), tmp_path / "store")
    assert (data.task, data.classes, data.train.labeled, len(test)) == ("detection", ("green", "red"), 9, 3)
    for rows, number in zip(data.train.labels, (n for n in range(15) if split_of(n) == "train"), strict=True):
        boxes = np.array(scene(number, size_of(number))[2]).reshape(-1, 5) / (1, *size_of(number)[::-1] * 2)
        np.testing.assert_allclose(rows[rows[:, 0] >= 0, :5], boxes, atol=1e-6)


def test_one_coco_file_or_a_data_yaml_can_be_the_source(tmp_path):
    coco = write_boxes(tmp_path / "coco", "coco") / "annotations/instances_train2017.json"
    assert sum(ingest(coco, tmp_path / "one")[2]["images"].values()) == 9
    assert len(ingest(write_boxes(tmp_path / "yolo", "yolo") / "data.yaml", tmp_path / "other")[0].train) == 9


BOMB = '<!DOCTYPE a [<!ENTITY x "red">]>' + voc_text([(1, 1, 1, 9, 9)], (64, 96)).replace("red", "&x;")


@pytest.mark.parametrize(
    ("form", "text", "message"),
    [
        ("voc", voc_text([(0, 90, 5, 140, 20)], (64, 96)), r"the box \(90, 5, 140, 20\) lies outside its image"),
        ("voc", voc_text([(0, 1, 1, 9, 9)], (64, 96)).replace("green", "blue"), 'a box has the class "blue"'),
        ("voc", voc_text([], (128, 192)), "it gives the size of its image as 192x128, and it is 96x64"),
        ("voc", BOMB, "it defines XML entities"),
        ("yolo", "2 0.5 0.5 0.1 0.1", r"a box has the class 2, which is not in data\.yaml"),
        ("yolo", "0 48 32 10 10", r"the box \(43, 27, 53, 37\) lies outside"),
        ("yolo", "0 0.5 0.5 nan 0.1", "line 1 has something that is not a number"),
    ],
)
def test_a_fault_is_named_with_its_file_or_passed_by(form, text, message, tmp_path):
    root, classes = write_boxes(tmp_path / "set", form), ["green", "red"]
    save(root / {"voc": "Annotations/000.xml", "yolo": "labels/train/000.txt"}[form], text)
    with pytest.raises(StillroomError, match=rf"000\.(xml|txt): {message}"):
        ingest(root, tmp_path / "store", classes=classes)
    assert len(ingest(root, tmp_path / "store", classes=classes, skip_bad=True)[0].train) == 8


def test_a_fault_in_a_coco_file_names_the_image_too(tmp_path):
    path = write_boxes(tmp_path / "set", "coco") / "annotations/instances_train2017.json"
    content = json.loads(path.read_text())
    content["annotations"][0]["category_id"] = 9
    path.write_text(json.dumps(content))
    with pytest.raises(StillroomError, match=r"train2017\.json: a box of train2017/000\.png has the class 9"):
        ingest(tmp_path / "set", tmp_path / "store")


@given(
    st.lists(st.tuples(st.integers(0, 1), *[st.integers(0, 500)] * 4), max_size=4),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n", " \n\n"]),
)
def test_boxes_read_the_same_however_they_were_saved(boxes, encoding, end):
    sheet = voc.parse(voc_text(boxes, (5, 6)).replace("><", f">{end}<").encode(encoding))
    assert [box.corners for box in sheet.shapes] == [box[1:] for box in boxes]
    rows = yolo_lines.parse(end.join("\t".join(map(str, box)) for box in boxes).encode(encoding))
    assert rows == boxes


@given(st.binary(max_size=40) | st.text("01 .-e\n<>/a", max_size=40).map(str.encode))
def test_any_content_is_read_or_refused(content):
    with suppress(BadFileError):
        assert np.isfinite([box.corners for box in voc.parse(content).shapes]).all()
    with suppress(BadFileError):
        assert np.isfinite([yolo_lines.shape(row, False).corners for row in yolo_lines.parse(content)]).all()


@needs_shared
def test_the_blood_cells(tmp_path):
    """Of its 205 training images, one with 28 boxes is a near copy of a held-out one."""
    data, test, summary = ingest(SHARED / "data/bccd", tmp_path / "store", size=32)
    assert (data.classes, summary["images"]) == (
        ("Platelets", "RBC", "WBC"),
        {"train": 204, "validation": 87, "test": 72},
    )
    assert sum((split.labels[..., 0] >= 0).sum() for split in (data.train, data.validation, test)) == 4888 - 2 - 28
    assert "2 box(es) with no area" in "".join(summary["left_out"])
    assert "trainval" not in "".join(summary["left_out"])
