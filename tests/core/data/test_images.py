"""Folders of images as people have them."""

import io
import shutil
import struct
import zlib

import numpy as np
import pytest
from PIL import Image
from workshop import CLASSES, ingest, picture, write_photos

from stillroom import StillroomError
from stillroom.core.data.decode import decode


def test_an_untidy_folder_gives_the_clean_ones_store(tmp_path):
    clean, untidy = (write_photos(tmp_path / name) for name in ("clean", "untidy"))
    grey, colours = picture(0, 0)[..., 0], Image.fromarray(picture(0, 1)).quantize(16)
    upright, turned = picture(0, 2), Image.Exif()
    turned[0x0112] = 6
    cases = [
        (Image.fromarray(grey), "png", {}, np.stack([grey] * 3, 2)),
        (Image.fromarray(grey.astype(np.uint16) * 257), "png", {}, np.stack([grey] * 3, 2)),
        (colours, "png", {}, np.asarray(colours.convert("RGB"))),
        (Image.fromarray(upright).convert("RGBA"), "PNG", {}, upright),
        (Image.fromarray(upright).convert("CMYK"), "tif", {}, upright),
        (Image.fromarray(np.rot90(upright)), "png", {"exif": turned}, upright),
        (Image.new("RGB", (50, 31), (128, 128, 128)), "JPG", {}, np.full((16, 16, 3), 128, np.uint8)),
    ]
    for number, (image, suffix, options, pixels) in enumerate(cases):
        image.save(untidy / f"red/x{number}.{suffix}", **options)
        Image.fromarray(pixels).save(clean / f"red/x{number}.png")
    for name in (".DS_Store", "red/Thumbs.db", "red/._x.jpg", "red/notes.txt"):
        (untidy / name).write_bytes(b"\0\5\26\7")
    for name in (".ipynb_checkpoints", "red/.ipynb_checkpoints", "__MACOSX"):
        shutil.copytree(clean / "blue", untidy / name)
    (found, found_test, _), (expected, test, _) = (ingest(root, root.with_suffix(".store")) for root in (untidy, clean))
    assert (found.digest, found.classes, found.size) == (expected.digest, CLASSES, (16, 16))
    np.testing.assert_array_equal(found_test.images, test.images)


@pytest.mark.parametrize(("train", "validation"), [("train", "val"), ("Train", "valid"), ("training", "Validation")])
def test_split_folders_are_found_and_labels_follow_names(train, validation, tmp_path):
    for name, numbers in ((train, range(6)), (validation, range(6, 8)), ("test", range(8, 11))):
        write_photos(tmp_path / "photos" / name, numbers=numbers)
    shutil.rmtree(tmp_path / "photos/test/blue")
    _, test, summary = ingest(tmp_path / "photos", tmp_path / "store")
    assert summary["images"] == {"train": 18, "validation": 6, "test": 6}
    assert test.labels.tolist() == [1, 1, 1, 2, 2, 2]


def test_missing_splits_are_made_by_their_shares_and_seeded(tmp_path):
    photos = write_photos(tmp_path / "photos", size=(10, 14))
    data, test, summary = ingest(photos, tmp_path / "store")
    counts = np.array([np.bincount(split.labels) for split in (data.train, data.validation, test)])
    assert counts.sum(0).tolist() == [20] * 3
    assert counts.sum(1).tolist() == pytest.approx([43, 5, 12], abs=4)
    assert (data.size, summary["warnings"]) == ((10, 14), [])
    assert (
        ingest(photos, tmp_path / "again")[0].digest
        == data.digest
        != ingest(photos, tmp_path / "b", split_seed=1)[0].digest
    )
    assert len(ingest(photos, tmp_path / "few", per_class=3)[0].train) == 9


def test_a_truncated_image_and_an_empty_class_are_named_or_skipped_and_counted(tmp_path):
    photos = write_photos(tmp_path / "photos")
    (photos / "red/07.png").write_bytes((photos / "red/07.png").read_bytes()[:200])
    with pytest.raises(StillroomError, match=r"07\.png.*truncated.*skip_bad"):
        ingest(photos, tmp_path / "store")
    (photos / "mauve").mkdir()
    with pytest.raises(StillroomError, match="no images in the class mauve"):
        ingest(photos, tmp_path / "store")
    assert [path.name for path in tmp_path.iterdir()] == ["photos"]
    data, _, summary = ingest(photos, tmp_path / "store", skip_bad=True)
    assert (data.classes, summary["skipped_images"], summary["skipped_classes"]) == (CLASSES, 1, ["mauve"])


def test_one_class_is_named(tmp_path):
    with pytest.raises(StillroomError, match='only one class, "cat"'):
        ingest(write_photos(tmp_path / "photos", ["cat"]), tmp_path / "store")


def test_images_in_both_train_and_test_are_counted(tmp_path):
    write_photos(tmp_path / "photos/train", numbers=range(8))
    write_photos(tmp_path / "photos/val", numbers=[20])
    write_photos(tmp_path / "photos/test", numbers=range(6, 10))
    (warning,) = ingest(tmp_path / "photos", tmp_path / "store")[2]["warnings"]
    assert warning.startswith("6 of the test images are also in the training split")


def test_unlabelled_images_come_last_and_never_repeat_a_held_out_one(tmp_path):
    write_photos(tmp_path / "more", numbers=range(25))
    data, _, _ = ingest(write_photos(tmp_path / "photos"), tmp_path / "store", unlabeled=tmp_path / "more")
    assert data.train.labels[data.train.labeled :].tolist() == [-1] * 15


def test_an_enormous_image_is_refused_from_its_header(tmp_path):
    content = io.BytesIO()
    Image.new("L", (1, 1)).save(content, "png")
    header = b"IHDR" + struct.pack(">II", 50_000, 50_000) + content.getvalue()[24:29]
    huge = content.getvalue()[:12] + header + struct.pack(">I", zlib.crc32(header)) + content.getvalue()[33:]
    (write_photos(tmp_path / "photos") / "red/huge.png").write_bytes(huge)
    with pytest.raises(StillroomError, match=r"huge\.png.*limit of 120,000,000 pixels"):
        ingest(tmp_path / "photos", tmp_path / "store")


def test_another_shape_is_cut_at_the_centre_not_squeezed():
    wide = np.zeros((8, 24, 3), np.uint8)
    wide[:, 6:18] = 255
    assert decode(wide, (4, 4)).min() == 255


def test_classes_that_differ_only_in_case_get_a_warning(tmp_path):
    photos = write_photos(tmp_path / "photos")
    rows = [f"photos/red/{number:02}.png,{'CAT' if number % 2 else 'cat'}\n" for number in range(20)]
    (tmp_path / "labels.csv").write_text("path,label\n" + "".join(rows))
    (warning,) = ingest(tmp_path / "labels.csv", tmp_path / "store")[2]["warnings"]
    assert all(words in warning for words in ("CAT", "cat", "letter case"))
    assert ingest(photos, tmp_path / "clean")[2]["warnings"] == []
