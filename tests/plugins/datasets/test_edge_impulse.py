"""Edge Impulse's exports, which have their labels both at the top and in each split's folder."""

import pytest
from labelling_tools import Item, expected, labels_of, opened, put_images, put_text, sized

ITEMS = [
    Item(x, f"a.jpg.3s{n}", 20, 30, [(("cat", "dog")[n], n, 2, 20, 12)]) for x in ("train", "test") for n in (0, 1)
]


def boxes_of(item):
    keys = ("label", "x", "y", "width", "height")
    return [dict(zip(keys, (name, *sized(*corners)), strict=True)) for name, *corners in item.boxes]


def entry(item, kind, folder):
    label = {"type": "label", "label": item.tag if kind == "classes" else item.stem}
    boxes = boxes_of(item) if kind == "boxes" else []
    return {"path": folder + item.file, "category": f"{item.split}ing", "label": label, "boundingBoxes": boxes}


@pytest.mark.parametrize("kind", ["classes", "boxes"])
def test_an_export_gives_its_labels_and_splits(kind, tmp_path):
    put_images(tmp_path, ITEMS, "{split}ing/{file}")
    for split in ("train", "test"):
        own = [entry(item, kind, "") for item in ITEMS if item.split == split]
        put_text(tmp_path / f"{split}ing/info.labels", {"version": 1, "files": own})
    assert labels_of(opened(tmp_path)) == expected(ITEMS, kind)
    put_text(tmp_path / "info.labels", {"version": 1, "files": [entry(x, kind, f"{x.split}ing/") for x in ITEMS]})
    for source in (tmp_path, tmp_path / "info.labels"):
        found = opened(source)
        assert (labels_of(found), found.left_out) == (expected(ITEMS, kind), [])


def test_an_unlabelled_sample_has_no_class(tmp_path):
    put_images(tmp_path, ITEMS[:2], "{file}")
    files = [entry(ITEMS[0], "classes", ""), entry(ITEMS[1], "classes", "") | {"label": {"type": "unlabeled"}}]
    put_text(tmp_path / "info.labels", {"version": 1, "files": files})
    assert opened(tmp_path).splits["train"].labels == ["cat", None]


def test_the_older_file_of_boxes(tmp_path):
    put_images(tmp_path, ITEMS, "{split}ing/{file}")
    for split in ("train", "test"):
        boxes = {item.file: boxes_of(item) for item in ITEMS if item.split == split}
        put_text(tmp_path / f"{split}ing/bounding_boxes.labels", {"version": 1, "boundingBoxes": boxes})
    assert labels_of(opened(tmp_path)) == expected(ITEMS, "boxes")
