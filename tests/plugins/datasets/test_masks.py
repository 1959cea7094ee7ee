import io
import shutil

import numpy as np
import pytest
from labelling_tools import labels_of, opened
from PIL import Image, ImageFilter
from scenes import COLOURS, save, scene, split_of, write_masks
from workshop import ingest, write_photos

from stillroom import StillroomError
from stillroom.plugins.tasks.dense.parts import IGNORED

TRAINED = np.stack([scene(number)[1] for number in range(15) if split_of(number) == "train"])


def with_palette(values):
    image = Image.fromarray(values)
    image.putpalette(COLOURS.tobytes())
    return image


def with_own_palette(values):
    """As an optimiser saves it: each file's colours in an order of its own."""
    order = np.random.default_rng(values.sum()).permutation(3)
    image = Image.fromarray(np.argsort(order).astype(np.uint8)[values])
    image.putpalette(COLOURS[order].tobytes())
    return image


FORMS = {
    "index": np.asarray,
    "16 bits": lambda values: values.astype(np.uint16),
    "grey as RGB": lambda values: np.stack([values] * 3, 2),
    "palette": with_palette,
    "own palettes": with_own_palette,
    "colour": lambda values: COLOURS[values],
    "with alpha": lambda values: Image.fromarray(COLOURS[values]).convert("RGBA"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_mask_gives_the_same_labels(form, tmp_path):
    data, test, _ = ingest(write_masks(tmp_path / "set", form=FORMS[form]), tmp_path / "store")
    assert (data.task, len(data.classes), len(test)) == ("segmentation", 3, 3)
    np.testing.assert_array_equal(data.train.labels, TRAINED)


@pytest.mark.parametrize(
    ("image", "mask"),
    [
        ("{split}/images/{n}.png", "{split}/labels/{n}.png"),
        ("set/{split}/{n}.png", "set/{split}annot/{n}.png"),
        ("{split}/{n}.png", "{split}_labels/{n}_L.png"),
        ("{split}/{n}.png", "{split}/{n}_mask.png"),
        ("img_dir/{split}/{n}.png", "ann_dir/{split}/{n}.png"),
        ("leftImg8bit/{split}/ulm/{n}_leftImg8bit.png", "gtFine/{split}/ulm/{n}_gtFine_labelIds.png"),
    ],
)
def test_the_usual_layouts(image, mask, tmp_path):
    data, *_ = ingest(write_masks(tmp_path / "set", image, mask), tmp_path / "store")
    np.testing.assert_array_equal(data.train.labels, TRAINED)


def test_a_zip_without_splits_and_with_names_for_its_colours(tmp_path):
    root = write_masks(tmp_path / "set", "images/{n}.png", "masks/{n}.png", FORMS["colour"])
    save(root / "class_dict.csv", "name;r;g;b\r\nred;128;0;0\r\ngreen;0;128;0\r\nVoid;0;0;0\r\n", encoding="utf-16")
    data, test, summary = ingest(shutil.make_archive(str(root), "zip", root), tmp_path / "store")
    assert (data.classes, len(data.train) + len(data.validation) + len(test)) == (("red", "green"), 15)
    is_red = np.array(data.train.images)[..., 0] >= 160
    assert np.array_equal(data.train.labels == 0, is_red)
    assert set(data.train.labels[~is_red]) == {1, IGNORED}
    assert "Ignored in the masks: #000000" in "".join(summary["understood"])


@pytest.mark.parametrize(
    ("values", "settings", "classes", "ignored"),
    [
        ((0, 1, 255), {}, ("0", "1"), 2),
        ((0, 255, 255), {}, ("0", "255"), None),
        ((0, 255, 255), {"classes": ["sea", "ship"]}, ("sea", "ship"), None),
        ((0, 1, 2), {"ignore_index": 2}, ("0", "1"), 2),
        ((0, 1, 3), {"ignore_index": 0}, ("0", "1", "2", "3"), 0),
    ],
)
def test_what_is_ignored(values, settings, classes, ignored, tmp_path):
    root = write_masks(tmp_path / "set", form=lambda mask: np.array(values, np.uint8)[mask])
    data, *_ = ingest(root, tmp_path / "store", **settings)
    assert data.classes == classes
    assert np.array_equal(data.train.labels == IGNORED, ignored == TRAINED)


def test_nothing_is_cut_away_and_no_class_is_made_up(tmp_path):
    root = write_masks(tmp_path / "set", form=lambda mask: np.array([0, 5, 2], np.uint8)[mask])
    data, *_ = ingest(root, tmp_path / "store", size=[32, 16])
    np.testing.assert_array_equal(data.train.labels, np.array([0, 5, 2])[TRAINED[:, :, 1::3]])
    assert np.mean((np.array(data.train.images)[..., 0] > 120) == (data.train.labels == 2)) > 0.98


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.unlink(), r"images.train.001\.png: it has no mask"),
        (lambda path: save(path, np.zeros((9, 8), np.uint8)), r"001\.png: it is 8x9 pixels, and its image 48x32"),
        (lambda path: save(path, np.full((32, 48), 7, np.uint8)), r"001\.png: it has the value 7"),
        (lambda path: path.write_bytes(b"no"), r"masks.train.001\.png: it is not a readable image"),
    ],
)
def test_a_fault_is_named_with_its_file_or_passed_by(spoil, message, tmp_path):
    root, classes = write_masks(tmp_path / "set"), ["none", "green", "red"]
    spoil(root / "masks/train/001.png")
    with pytest.raises(StillroomError, match=message):
        ingest(root, tmp_path / "store", classes=classes)
    data, _, summary = ingest(root, tmp_path / "store", classes=classes, skip_bad=True)
    assert len(data.train) == 8
    assert "001.png" in "".join(summary["left_out"])


def test_classes_that_are_named_like_masks_stay_classes(tmp_path):
    root = write_photos(tmp_path / "set")
    for old, new in (("blue", "mask"), ("green", "no_mask"), ("red", "with_mask")):
        (root / old).rename(root / new)
    assert ingest(root, tmp_path / "store")[0].task == "classification"
    with pytest.raises(StillroomError, match="has no boxes"):
        ingest(root, tmp_path / "store", task="detection")


def discs(root, spoil, suffix="png", inner=255):
    """Binary masks, or with `inner` a third class. Returns them as they were before `spoil`."""
    rows, columns = np.mgrid[:64, :64]
    distances = [np.hypot(rows - 28 - number, columns - 30) for number in range(4)]
    masks = [np.select([each < 9, each < 20], [inner, 255]).astype(np.uint8) for each in distances]
    for number, mask in enumerate(masks):
        save(root / f"images/{number}.png", np.zeros((64, 64), np.uint8))
        save(root / f"masks/{number}.{suffix}", spoil(Image.fromarray(mask)))
    return masks


def through_jpeg(image):
    image.save(content := io.BytesIO(), "JPEG", quality=75)
    return Image.open(content)


SPOILT = {
    "blurred": (lambda image: image.filter(ImageFilter.GaussianBlur(1.5)), "png"),
    "resized": (lambda image: image.resize((32, 32), Image.Resampling.BOX).resize((64, 64)), "png"),
    "once a JPEG": (lambda image: through_jpeg(image).convert("RGB"), "png"),
    "a JPEG": (lambda image: image, "jpg"),
}


@pytest.mark.parametrize("way", SPOILT)
def test_smoothed_masks_have_two_classes_or_are_refused_for_a_third(way, tmp_path):
    masks, found = discs(tmp_path, *SPOILT[way]), opened(tmp_path)
    assert found.classes == ["0", "255"]
    assert np.mean([label.values() for label in found.splits["train"].labels] == np.array(masks)) > 0.99
    discs(tmp_path, *SPOILT[way], inner=128)
    with pytest.raises(StillroomError, match="blurred its classes into each other"):
        opened(tmp_path)


def test_thin_lines_are_classes_and_not_blends(tmp_path):
    def lined(image):
        pixels = np.zeros((64, 64), np.uint8)
        pixels[10:60:10] = np.array([[20], [70], [120], [170], [220]])
        return pixels

    discs(tmp_path, lined)
    assert opened(tmp_path).classes == ["0", "20", "70", "120", "170", "220"]


@pytest.mark.parametrize(
    ("file", "text"),
    [
        ("class_dict.csv", "b,g,r,name\n0,0,0,none\n0,128,0,green\n0,0,128,red"),
        ("class_dict.csv", "name,red,green,blue,id\nnone,0,0,0,0\ngreen,0,128,0,1\nred,128,0,0,2"),
        ("classes.csv", "color,class\n#000000,none\n#008000,green\n#800000,red"),
        ("classes.csv", 'label,rgb\nnone,"(0, 0, 0)"\ngreen,"(0, 128, 0)"\nred,"(128, 0, 0)"'),
        ("colors.txt", "none #000000\ngreen #008000\nred #800000"),
    ],
)
def test_the_header_of_a_table_of_colours_decides(file, text, tmp_path):
    save(write_masks(tmp_path, form=FORMS["colour"], count=2) / file, text)
    names = np.array(["none", "green", "red"])
    assert labels_of(opened(tmp_path))["train", "000"] == names[scene(0)[1]].tolist()


def test_masks_that_number_objects_are_warned_of(tmp_path):
    assert not opened(write_masks(tmp_path, count=5)).warnings
    for number, path in enumerate(sorted(tmp_path.glob("masks/*/*.png"))):
        pixels = np.zeros((32, 48), np.uint8)
        for value in range(1, number + 3):
            pixels[4:20, 6 * value : 6 * value + 5] = value
        save(path, pixels)
    assert "number objects, and not classes" in opened(tmp_path).warnings[0]
