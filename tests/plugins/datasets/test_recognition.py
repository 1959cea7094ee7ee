"""Which reader takes a source, and what is said of the files that it passes over."""

import labelling_tools as tools
import pytest
from labelling_tools import Item, expected, labels_of, opened, put_images, put_rows, put_text

from stillroom import StillroomError

ITEMS = [Item("train", str(n), 20, 30, [(("cat", "dog")[n % 2], n, 2, 20, 12)]) for n in range(6)]
BOXES = expected(ITEMS, "boxes")


def in_sites(root, *suffixes):
    for item in ITEMS:
        site = root / ("north", "south")[int(item.stem) // 3]
        put_images(site, [item], "{file}")
        texts = {"xml": tools.voc_xml(item), "txt": tools.yolo_text(item, ["cat", "dog"])}
        for suffix in suffixes:
            put_text(site / f"{item.stem}.{suffix}", texts[suffix])
    return root


@pytest.mark.parametrize("suffix", ["xml", "txt"])
def test_boxes_win_over_a_folder_for_each_site(suffix, tmp_path):
    assert labels_of(opened(in_sites(tmp_path, suffix), classes=["cat", "dog"])) == BOXES
    for settings in ({"task": "classification"}, {"format": "folders"}):
        found = opened(tmp_path, **settings)
        assert found.classes == ["north", "south"]
        assert f"north/0.{suffix}" in found.left_out[0]


def test_one_stray_file_does_not_outweigh_class_folders(tmp_path):
    put_text(in_sites(tmp_path) / "north/0.xml", tools.voc_xml(ITEMS[0]))
    put_text(tmp_path / "via_regions.json", {})
    found = opened(tmp_path)
    assert found.classes == ["north", "south"]
    assert found.left_out == [
        "Left out north/0.xml. To read the labels there, set data.format to voc.",
        "Left out via_regions.json, which may hold annotations.",
    ]


def test_two_formats_that_are_equally_sure_are_named_and_the_setting_settles_it(tmp_path):
    with pytest.raises(
        StillroomError, match=r"as yolo \(north/0.txt.*as voc \(north/0.xml.*data.format to yolo or voc"
    ):
        opened(in_sites(tmp_path, "xml", "txt"))
    assert labels_of(opened(tmp_path, format="voc")) == BOXES
    with pytest.raises(StillroomError, match='Did you mean "yolo"'):
        opened(tmp_path, format="yolov8")
    with pytest.raises(StillroomError, match=r"is not in that format\. These fit: folders, yolo, voc"):
        opened(tmp_path, format="coco")


@pytest.mark.parametrize("columns", [6, 2])
def test_voc_files_win_over_a_table_with_a_row_for_each_box(columns, tmp_path):
    items = [item._replace(boxes=item.boxes * 2) for item in ITEMS]
    put_images(tmp_path, items, "images/{file}")
    for item in items:
        put_text(tmp_path / f"annotations/{item.stem}.xml", tools.voc_xml(item))
    rows = [("filename", "class", "xmin", "ymin", "xmax", "ymax"), *((x.file, *box) for x in items for box in x.boxes)]
    put_rows(tmp_path / "labels.csv", [row[:columns] for row in rows])
    found = opened(tmp_path)
    assert (labels_of(found), "labels.csv" in found.left_out[0]) == (expected(items, "boxes"), True)


@pytest.mark.parametrize("form", ["coco", "voc"])
def test_labelmes_previews_are_not_images(form, tmp_path):
    put_images(tmp_path, ITEMS, "JPEGImages/{file}")
    put_images(tmp_path, ITEMS, "AnnotationsVisualization/{file}" if form == "voc" else "Visualization/{file}")
    if form == "voc":
        for item in ITEMS:
            put_text(tmp_path / f"Annotations/{item.stem}.xml", tools.voc_xml(item))
    else:
        put_text(tmp_path / "annotations.json", tools.coco_content(ITEMS))
    found = opened(tmp_path)
    assert labels_of(found) == BOXES
    assert all("/JPEGImages/" in name for name in found.splits["train"].names)


def test_annotations_of_an_unknown_format_are_named_in_the_refusal(tmp_path):
    put_images(tmp_path, ITEMS, "images/{file}")
    put_text(tmp_path / "via_regions.json", {})
    with pytest.raises(StillroomError, match=r"no labels were found.*via_regions\.json"):
        opened(tmp_path)


@pytest.mark.parametrize("folder", ["unlabeled", "Unlabelled", "_unlabeled", "train/no_label"])
def test_a_folder_of_unlabelled_images_is_no_class(folder, tmp_path):
    tools.folders(tmp_path, ITEMS)
    put_images(tmp_path, [ITEMS[0]._replace(stem="x")], folder + "/{file}")
    found = opened(tmp_path)
    assert (found.classes, labels_of(found)) == (["cat", "dog"], expected(ITEMS, "classes") | {("train", "x"): None})
    assert f"The images in {folder}/ are unlabelled" in " ".join(found.notes)


def test_unlabelled_images_beside_boxes_do_not_count_as_empty(tmp_path):
    put_images(in_sites(tmp_path, "xml"), [ITEMS[0]._replace(stem="x")], "unlabeled/{file}")
    assert labels_of(opened(tmp_path)) == BOXES | {("train", "x"): None}


@pytest.mark.parametrize("pattern", ["{file}", "photos/{file}"])
def test_loose_images_with_class_names(pattern, tmp_path):
    put_images(tmp_path, ITEMS, pattern)
    assert opened(tmp_path, classes=["cat", "dog"]).splits["train"].labels == [None] * 6
