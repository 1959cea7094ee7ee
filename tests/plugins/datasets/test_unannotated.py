"""An image without objects is empty only where something says so."""

import labelling_tools as tools
import pytest
from labelling_tools import Item, expected, labels_of, opened, put_images, put_text
from scenes import write_boxes
from workshop import ingest

from stillroom import StillroomError

DRAWN = [Item(split, f"{split}{n}", 20, 30, [("cat", n, 2, 20, 12)]) for split in tools.SPLITS for n in range(2)]
BARE = [Item(split, f"bare-{split}{n}", 20, 30, []) for split in tools.SPLITS for n in range(3)]
BOXES, EMPTY = expected(DRAWN, "boxes"), expected(BARE, "boxes")
UNLABELLED = dict.fromkeys(EMPTY)


@pytest.mark.parametrize("write", [tools.yolo, tools.darknet, tools.voc, tools.labelme])
def test_an_image_with_no_file_is_unlabelled_unless_the_setting_says_empty(write, tmp_path):
    write(tmp_path, DRAWN + BARE)
    for file in tmp_path.rglob("bare-*"):
        if file.suffix != ".png":
            file.unlink()
    found = opened(tmp_path)
    assert labels_of(found) == BOXES | UNLABELLED
    assert "9 image(s) have no annotations, and count as unlabelled" in " ".join(found.notes)
    assert labels_of(opened(tmp_path, unannotated="empty")) == BOXES | EMPTY


@pytest.mark.parametrize("write", [tools.coco, tools.cvat])
def test_an_export_whose_images_are_mostly_without_objects_is_asked_about(write, tmp_path):
    write(tmp_path / "most", DRAWN + BARE)
    with pytest.raises(StillroomError, match=r"9 of 15 images have no object.*data\.unannotated to empty"):
        opened(tmp_path / "most")
    assert labels_of(opened(tmp_path / "most", unannotated="unlabeled")) == BOXES | UNLABELLED
    assert labels_of(opened(tmp_path / "most", unannotated="empty")) == BOXES | EMPTY
    write(tmp_path / "few", DRAWN + BARE[:3])
    assert labels_of(opened(tmp_path / "few")) == BOXES | expected(BARE[:3], "boxes")


def test_yolos_backgrounds_have_an_empty_file_or_a_folder_of_their_own(tmp_path):
    put_images(tmp_path, [DRAWN[0], *BARE[:2]], "images/{file}")
    put_images(tmp_path, BARE[2:3], "images/backgrounds/{file}")
    put_text(tmp_path / "labels/train0.txt", tools.yolo_text(DRAWN[0], ["cat"]))
    put_text(tmp_path / "labels/bare-train0.txt", "")
    labels = labels_of(opened(tmp_path))
    assert [labels["train", f"bare-train{n}"] for n in range(3)] == [[], None, []]


def test_unlabelled_images_are_neither_taught_nor_scored_as_empty(tmp_path):
    root = write_boxes(tmp_path / "set", "voc", count=30)
    for file in sorted(root.glob("Annotations/*.xml"))[5:]:
        file.unlink()
    data, test, _ = ingest(root, tmp_path / "store")
    assert (len(data.train), data.train.labeled) == (18, 3)
    assert all((split.labels[: split.labeled, 0, 0] >= 0).all() for split in (data.train, data.validation, test))
