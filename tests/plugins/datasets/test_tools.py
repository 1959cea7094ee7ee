"""What CVAT, LabelMe, Label Studio and tables of boxes can hold beyond plain boxes and polygons."""

import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from labelling_tools import Item, labels_of, opened, put_images, put_text

from stillroom import StillroomError
from stillroom.plugins.datasets.dense.shapes import BadFileError
from stillroom.plugins.datasets.formats import labelme


def read(root, file, content, stems="a", **settings):
    """The images have 20 rows of 40."""
    put_images(root, [Item("", stem, 20, 40, []) for stem in stems], "images/{file}")
    put_text(root / file, content)
    found = opened(root, **settings)
    return {stem: label for (_, stem), label in labels_of(found).items()}, found


def cvat(shapes):
    return f'<annotations><image name="a.png" width="40" height="20">{shapes}</image></annotations>'


def test_cvats_turned_boxes_ellipses_and_points(tmp_path):
    shapes = '<box label="x" xtl="12" ytl="8" xbr="28" ybr="12" rotation="90"/><points label="z" points="1,1"/>'
    shapes += '<ellipse label="y" cx="20" cy="10" rx="10" ry="5"/>'
    labels, found = read(tmp_path, "annotations.xml", cvat(shapes))
    assert labels == {"a": [("x", 0.45, 0.1, 0.55, 0.9), ("y", 0.25, 0.25, 0.75, 0.75)]}
    assert found.left_out == ["Left out annotations that give no boxes: 1 of the kind points."]


def test_cvats_runs_go_row_by_row_and_the_nearer_shape_is_on_top(tmp_path):
    shapes = '<mask label="x" rle="1, 3, 2" left="1" top="0" width="3" height="2" z_order="1"/>'
    shapes += '<polygon label="y" points="0,0;3,0;3,2;0,2" z_order="0"/>'
    mask = read(tmp_path, "annotations.xml", cvat(shapes))[0]["a"]
    assert [row[:4] for row in mask[:2]] == [["y", "y", "x", "x"], ["y", "x", "y", "background"]]


def test_cvats_tracks(tmp_path):
    box = '<box frame="{}" outside="{}" xtl="0" ytl="0" xbr="20" ybr="10"/>'
    content = f'<annotations><track id="0" label="x">{box.format(0, 0)}{box.format(1, 1)}</track></annotations>'
    labels, _ = read(tmp_path, "annotations.xml", content, ["frame_000000", "frame_000001"])
    assert labels == {"frame_000000": [("x", 0, 0, 0.5, 0.5)]}


def test_labelmes_groups_and_circles_and_images_not_yet_labelled(tmp_path):
    shapes = [
        {"label": "x", "points": [[0, 0], [4, 0], [4, 4]], "group_id": 1},
        {"label": "y", "points": [[20, 10], [23, 14]], "shape_type": "circle"},
        {"label": "x", "points": [[8, 8], [10, 8], [10, 10]], "group_id": 1},
    ]
    labels, _ = read(tmp_path, "images/a.json", {"shapes": shapes}, "ab", task="detection")
    assert labels == {"a": [("x", 0, 0, 0.25, 0.5), ("y", 0.375, 0.25, 0.625, 0.75)], "b": None}


JSON = st.recursive(
    st.sampled_from([None, 1, -2.5, "", "mask", "circle", "rectangle"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["label", "points", "shape_type", "mask", "group_id"]), inner)
    ),
    max_leaves=12,
)


@given(st.lists(JSON, max_size=2))
def test_any_labelme_file_is_read_or_refused(shapes):
    with suppress(BadFileError):
        assert np.isfinite([x.corners for x in labelme.parse(json.dumps({"shapes": shapes}).encode()).shapes]).all()


def test_label_studios_uploads_skips_and_turned_rectangles(tmp_path):
    value = {"x": 50, "y": 10, "width": 25, "height": 20, "rotation": 90}
    common = {"id": "r", "from_name": "box", "original_width": 40, "original_height": 20}
    done = {"result": [common | {"value": value}, common | {"value": value | {"labels": ["x"]}}]}
    skipped = {"result": [], "was_cancelled": True}
    tasks = [
        {"data": {"image": "/data/upload/1/0a1b2c3d-a.png"}, "annotations": [done, skipped]},
        {"data": {"photo": "s3://bucket/b.png?key=1"}, "annotations": [skipped], "predictions": [done]},
    ]
    assert read(tmp_path, "export.json", tasks, "ab")[0] == {"a": [("x", 0.4, 0.1, 0.5, 0.6)], "b": None}


def test_label_studios_short_form(tmp_path):
    region = {"x": 50, "y": 10, "width": 25, "height": 20, "rectanglelabels": ["x"]}
    tasks = [{"image": "a.png", "label": [region], "annotator": 1, "annotation_id": 4}]
    assert read(tmp_path, "export.json", tasks)[0] == {"a": [("x", 0.5, 0.1, 0.75, 0.3)]}


@pytest.mark.parametrize(
    "table",
    [
        "file;ymin;xmin;ymax;xmax;cell type\na.png;10;20;15;30;x",
        "image_id,label,x,y,w,h,width,height\na,x,20,10,10,5,40,20",
        "image,class,x_center,y_center,width,height\na.png,x,0.625,0.625,0.25,0.25",
        'image_id,width,height,bbox,label\na,40,20,"[20.0, 10.0, 10.0, 5.0]",x',
        "image,bbox,label\na.png,[20 10 30 15],x",
        "images/a.png,20,10,30,15,x",
    ],
)
def test_the_columns_of_a_box(table, tmp_path):
    assert read(tmp_path, "boxes.csv", table)[0] == {"a": [("x", 0.5, 0.5, 0.75, 0.75)]}
    assert labels_of(opened(tmp_path / "boxes.csv")) == {("train", "a"): [("x", 0.5, 0.5, 0.75, 0.75)]}


def test_a_box_table_without_classes_or_with_a_bad_cell(tmp_path):
    labels, found = read(tmp_path, "boxes.csv", "image,x1,y1,x2,y2,source\na.png,20,10,30,15,farm")
    assert (labels["a"][0][0], "source, set data.label_column" in found.warnings[0]) == ("object", True)
    with pytest.raises(StillroomError, match=r"boxes\.csv, line 2: a box has something that is not a number"):
        read(tmp_path, "boxes.csv", "image,x1,y1,x2,y2\na.png,20,,30,15")


def test_hugging_faces_numbers_take_the_listed_names(tmp_path):
    row = {"file_name": "images/a.png", "objects": [{"bbox": [20, 10, 10, 5], "category": 1}]}
    assert read(tmp_path, "metadata.jsonl", row, classes=["x", "y"])[0] == {"a": [("y", 0.5, 0.5, 0.75, 0.75)]}


def test_labelmes_ignore_is_no_class(tmp_path):
    shapes = [{"label": name, "points": [[0, 0], [4, 0], [4, 4]]} for name in ("x", "__ignore__")]
    labels, found = read(tmp_path / "boxes", "images/a.json", {"shapes": shapes}, task="detection")
    assert (labels, found.classes) == ({"a": [("x", 0, 0, 0.1, 0.2)]}, ["x"])
    assert "1 of the kind __ignore__" in found.left_out[0]
    put_text(tmp_path / "tags/images/b.json", {"shapes": [], "flags": {"__ignore__": True}})
    labels, _ = read(tmp_path / "tags", "images/a.json", {"shapes": [], "flags": {"x": True}}, "ab")
    assert labels == {"a": "x", "b": None}


def test_a_label_studio_keypoint_is_no_box(tmp_path):
    region = {"x": 50, "y": 10, "width": 25, "height": 20}
    regions = [region | {"rectanglelabels": ["x"]}, region | {"keypointlabels": ["y"]}]
    tasks = [{"image": "a.png", "label": regions, "annotator": 1, "annotation_id": 4}]
    assert read(tmp_path, "export.json", tasks)[0] == {"a": [("x", 0.5, 0.1, 0.75, 0.3)]}


def test_a_padded_name_is_the_same_class_and_a_grouped_number_is_shown(tmp_path):
    table = "image,x1,y1,x2,y2,class\na.png,20,10,30,15,x\na.png,0,0,5,5,x\0"
    assert read(tmp_path, "boxes.csv", table)[1].classes == ["x"]
    with pytest.raises(StillroomError, match=r'line 2: a box has something that is not a number: "1,010\.5"'):
        read(tmp_path, "boxes.csv", table.replace("30", '"1,010.5"'))
