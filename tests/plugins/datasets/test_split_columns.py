"""A column that gives the split gives it, whatever its title and whatever the kind of table."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from labelling_tools import Item, labels_of, opened, put_images, put_rows, put_text

from stillroom import StillroomError

ITEMS = [Item("", str(n), 20, 10 + n, []) for n in range(6)]
PETS = ["cat", "dog"] * 3
TESTED, VALIDATED = ["train"] * 4 + ["test"] * 2, ["train"] * 4 + ["validation"] * 2
ALL = ["train"] * 2 + ["validation"] * 2 + ["test"] * 2
FORMS = [
    ({"is_valid": [False] * 4 + [True] * 2}, VALIDATED),
    ({"IsVal": [0] * 4 + [1] * 2}, VALIDATED),
    ({"is_training_img": [1] * 4 + [0] * 2}, TESTED),
    ({"test": ["no"] * 4 + ["yes"] * 2}, TESTED),
    ({"holdout": [""] * 4 + ["x"] * 2}, TESTED),
    ({"is_valid": [0, 0, 1, 1, 0, 0], "is_test": [0, 0, 0, 0, 1, 1]}, ALL),
    ({"Gruppe": ["TRAIN"] * 4 + ["TEST"] * 2}, TESTED),
    ({"ml_use": ["training", "UNASSIGNED", "VALIDATE", "val2017", "test_set", "Testing"]}, ALL),
    ({"remark": [""] * 4 + ["test"] * 2}, TESTED),
]


def rows_with(columns):
    return [list(columns), *zip(*columns.values(), strict=True)]


def table(root, columns, **settings):
    put_images(root, ITEMS, "{file}")
    put_rows(root / "labels.csv", rows_with({"path": [item.file for item in ITEMS], **columns}))
    return opened(root, **settings)


def splits_of(collection):
    return [split for (split, _) in sorted(labels_of(collection), key=lambda key: key[1])]


@pytest.mark.parametrize(("columns", "splits"), [*FORMS, ({"": ["TRAIN"] * 4 + ["TEST"] * 2}, TESTED)])
@pytest.mark.parametrize("title", ["label", "breed"])
def test_in_a_csv(title, columns, splits, tmp_path):
    found = table(tmp_path, {**columns, title: PETS})
    assert labels_of(found) == {(split, str(n)): PETS[n] for n, split in enumerate(splits)}
    assert splits_of(opened(tmp_path / "labels.csv")) == splits


def test_in_a_csv_without_a_header(tmp_path):
    put_images(tmp_path, ITEMS, "{file}")
    put_rows(tmp_path / "all.csv", [(x.upper(), f"gs://bucket/{n}.png", PETS[n]) for n, x in enumerate(ALL)])
    assert labels_of(opened(tmp_path)) == {(split, str(n)): PETS[n] for n, split in enumerate(ALL)}


@pytest.mark.parametrize(("columns", "splits"), FORMS)
def test_in_json_lines_boxes_parquet_and_npz(columns, splits, tmp_path):
    box = {"xmin": [1] * 6, "ymin": [1] * 6, "xmax": [9] * 6, "ymax": [9] * 6}
    assert splits_of(table(tmp_path / "boxes", {**columns, **box, "label": PETS})) == splits

    put_images(tmp_path / "lines", ITEMS, "{file}")
    titles, *rows = rows_with({"image": [item.file for item in ITEMS], "label": PETS, **columns})
    put_text(tmp_path / "lines/metadata.jsonl", "\n".join(json.dumps(dict(zip(titles, x, strict=True))) for x in rows))
    assert splits_of(opened(tmp_path / "lines")) == splits

    pq.write_table(
        pa.table({"image": [bytes([n]) for n in range(6)], "label": PETS, **columns}), tmp_path / "t.parquet"
    )
    np.savez(tmp_path / "t.npz", images=np.arange(6, dtype=np.uint8).reshape(6, 1, 1), labels=PETS, **columns)
    for name in ("t.parquet", "t.npz"):
        found = [
            (bytes(image)[0], split, label)
            for split, part in opened(tmp_path / name).splits.items()
            for image, label in zip(part.images(), part.labels, strict=True)
        ]
        assert sorted(found) == list(zip(range(6), splits, PETS, strict=True))


@pytest.mark.parametrize("labels", [{}, {"label": PETS}])
def test_beside_class_folders(labels, tmp_path):
    for item, pet in zip(ITEMS, PETS, strict=True):
        put_images(tmp_path, [item], pet + "/{file}")
    paths = [f"{pet}/{n}.png" for n, pet in enumerate(PETS)]
    put_rows(tmp_path / "list.csv", rows_with({"path": paths, **labels, **FORMS[0][0]}))
    found = opened(tmp_path)
    assert labels_of(found) == {(split, str(n)): PETS[n] for n, split in enumerate(VALIDATED)}
    assert (found.left_out, str(tmp_path / "list.csv") in found.files) == ([], True)


@pytest.mark.parametrize(
    ("columns", "classes"),
    [
        ({"vehicle": ["train", "bus"] * 3}, {"train", "bus"}),
        ({"label": ["train", "test"] * 3}, {"train", "test"}),
        ({"train": [1, 0] * 3, "bus": [0, 1] * 3}, {"train", "bus"}),
        ({"is_train": [1, 0] * 3, "is_bus": [0, 1] * 3}, {"is_train", "is_bus"}),
        ({"label": PETS, "valid": [1] * 6}, {"cat", "dog"}),
        ({"label": PETS, "user": ["test"] * 6}, {"cat", "dog"}),
    ],
)
def test_a_class_may_be_called_train(columns, classes, tmp_path):
    found = table(tmp_path, columns)
    assert (list(found.splits), set(found.splits["train"].labels)) == (["train"], classes)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"use": ["train", "trian", "train", "train", "test", "test"]}, 'line 3: the split "trian" is not'),
        ({"use": ["train"] * 4 + ["eval"] * 2}, 'line 6: the split "eval" is not'),
        ({"use": ["lernen"] * 4 + ["Test"] * 2}, 'line 2: the split "lernen" is not'),
        ({"is_valid": ["FALSCH"] * 4 + ["WAHR"] * 2}, '"FALSCH" is neither true nor false'),
        ({"valid": [1] * 5 + [0]}, "true for most rows"),
        ({"a": TESTED, "b": ALL}, "a, b give different splits"),
    ],
)
def test_an_unclear_column_is_refused(columns, message, tmp_path):
    with pytest.raises(StillroomError, match=message):
        table(tmp_path, {"label": PETS, **columns})
