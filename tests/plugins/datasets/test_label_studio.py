"""Label Studio's three forms of export, with any name for a control, and images that were uploaded."""

import json

import pytest
from labelling_tools import Item, labels_of, opened, put_images, put_rows, put_text

from stillroom import StillroomError

UPLOADS = {"IMG 0 (1)": "IMG_0_1", "café, 2": "cafe_2", "plain": "plain"}
ADDRESSES = [f"/data/upload/3/0a1b2c3{n}-{name}.png" for n, name in enumerate(UPLOADS.values())]
REGION = {"x": 50, "y": 10, "width": 25, "height": 20, "original_width": 40, "original_height": 20}


def row(number, **fields):
    return {"image": ADDRESSES[number], "id": number, "annotator": 1, "annotation_id": 7, "lead_time": 2.5} | fields


def read(root, form, rows, **settings):
    put_images(root, [Item("", stem, 20, 40, []) for stem in UPLOADS], "photos/{file}")
    if form == "json":
        put_text(file := root / "project-3.json", rows)
    else:
        titles = sorted({title for each in rows for title in each})
        cells = [[each.get(title) for title in titles] for each in rows]
        cells = [[json.dumps(x) if isinstance(x, list | dict) else x for x in each] for each in cells]
        put_rows(file := root / "project-3.csv", [titles, *cells])
    found = opened(root, **settings)
    assert (labels_of(opened(file, **settings)), found.left_out) == (labels_of(found), [])
    return [label for stem in UPLOADS for (_, own), label in labels_of(found).items() if own == stem]


@pytest.fixture(params=["json", "csv"])
def form(request):
    return request.param


@pytest.mark.parametrize("task", ["auto", "classification"])
def test_a_control_of_any_name(form, task, tmp_path):
    rows = [row(0, animal="owl"), row(0, animal="cat"), row(1, animal="dog"), row(2, annotation_id=None)]
    assert read(tmp_path, form, [each | {"shop": "north"} for each in rows], task=task) == ["cat", "dog", None]


def test_several_choices_and_a_taxonomy(form, tmp_path):
    rows = [row(0, seen={"choices": ["cat", "dog"]}), row(1, seen="dog"), row(2, seen="cat")]
    assert read(tmp_path, form, rows) == [("cat", "dog"), ("dog",), ("cat",)]
    rows = [row(n, kind=[{"taxonomy": [["pets", name]]}]) for n, name in enumerate(["cat", "dog", "cat"])]
    assert read(tmp_path, form, rows) == ["cat", "dog", "cat"]


def test_of_two_controls_the_setting_names_one(form, tmp_path):
    rows = [row(n, animal=name, light="dim") for n, name in enumerate(["cat", "dog", "cat"])]
    with pytest.raises(StillroomError, match=r"any of animal, light could hold the labels\. Set data\.label_column"):
        read(tmp_path, form, rows)
    assert read(tmp_path, form, rows, label_column="animal") == ["cat", "dog", "cat"]


def test_regions_of_any_length(form, tmp_path):
    rows = [row(n, bbox=[REGION | {"rectanglelabels": ["x"], "note": "." * 140_000}]) for n in range(3)]
    assert read(tmp_path, form, rows) == [[("x", 0.5, 0.1, 0.75, 0.3)]] * 3


def test_the_full_form_with_two_controls_and_a_split(tmp_path):
    def task(address, animal, use):
        result = [{"from_name": x, "value": {"choices": [y]}} for x, y in (("animal", animal), ("light", "dim"))]
        return {"data": {"photo": address, "use": use}, "annotations": [{"result": result}]}

    tasks = list(map(task, ADDRESSES, ["cat", "dog", "cat"], ["train", "train", "test"]))
    assert read(tmp_path, "json", tasks, label_column="animal") == ["cat", "dog", "cat"]
    assert list(labels_of(opened(tmp_path)))[-1] == ("test", "plain")


def test_two_images_with_one_uploaded_name_are_refused(tmp_path):
    put_images(tmp_path, [Item("", "IMG_0_1", 20, 40, [])], "photos/{file}")
    with pytest.raises(StillroomError, match="could belong to several images"):
        read(tmp_path, "json", [row(0, animal="cat")])
