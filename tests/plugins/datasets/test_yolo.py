import labelling_tools as tools
import pytest
from labelling_tools import Item, labels_of, opened, put_images, put_text

from stillroom import StillroomError

BOX = [("cat", 0.25, 0.25, 0.75, 0.75)]


def write(root, *folders, line="0 0.5 0.5 0.5 0.5"):
    """One image in each folder, called as that is."""
    for folder in folders:
        put_images(root, [Item("", folder, 20, 20, [])], f"images/{folder}/{{file}}")
        put_text(root / f"labels/{folder}/{folder}.txt", line)
    return root


@pytest.mark.parametrize(
    ("file", "keys"),
    [
        ("set/data.yaml", "train: [images/a, images/b]\nval: images/c\ntest: [images/d]"),
        ("set/data.yaml", "train: [one.txt, images/b]\nval: images/c\ntest: lists/two.txt"),
        ("set/data.yaml", "train: [../images/a, ../images/b]\nval: ../images/c\ntest: ../images/d"),
        ("set/data.yaml", "path: /content/x\ntrain: [images/a, images/b]\nval: images/c\ntest: images/d"),
        ("set/data.yaml", r"{train: [C:\x\images\a, C:\x\images\b], val: C:\x\images\c, test: C:\x\images\d,"),
        ("configs/mine.yaml", "path: ../set\ntrain: [one.txt, images/b]\nval: images/c\ntest: images/d"),
        ("configs/mine.yaml", "path: ROOT/set\ntrain: [images/a, images/b]\nval: images/c\ntest: lists/two.txt"),
        ("set/mine.yaml", "train: [images/a, images/b]\nval: images/c\ntest: images/d"),
    ],
)
def test_the_named_file_decides(file, keys, tmp_path):
    root = write(tmp_path / "set", *"abcde")
    put_text(root / "one.txt", "./images/a/a.png\n")
    put_text(root / "lists/two.txt", f"{root}/images/d/d.png\n")
    put_text(root / "another.yaml", "train: images\nnames: [dog]")
    put_text(tmp_path / file, keys.replace("ROOT", str(tmp_path)) + "\nnames: [cat]" + "}" * keys.startswith("{"))
    wanted = dict.fromkeys([("train", "a"), ("train", "b"), ("validation", "c"), ("test", "d")], BOX)
    assert labels_of(opened(tmp_path / file)) == wanted
    if file == "set/data.yaml":
        found = opened(root)
        assert labels_of(found) == wanted
        assert all(name in " ".join(found.left_out) for name in ("images/e/e.png", "another.yaml"))


def test_images_under_two_keys_are_never_trained_on_and_scored(tmp_path):
    write(tmp_path, "a", "b")
    put_text(tmp_path / "data.yaml", "train: images\nval: images\ntest: images/b\nnames: [cat]")
    found = opened(tmp_path)
    assert (list(labels_of(found)), len(found.warnings)) == ([("train", "a"), ("test", "b")], 2)


def test_a_key_that_names_no_images(tmp_path):
    put_text(write(tmp_path, "a") / "data.yaml", "train: images/a\ntest: ../test/images\nnames: [cat]")
    assert '"../test/images"' in opened(tmp_path).left_out[0]
    put_text(tmp_path / "data.yaml", "train: images/z\nnames: [cat]")
    with pytest.raises(StillroomError, match='`train` names "images/z", and no images are there'):
        opened(tmp_path)


@pytest.mark.parametrize(
    ("line", "keys", "corners"),
    [
        ("0 .5 .5 .5 .5 .9 .9 .1 .1", "kpt_shape: [2, 2]", BOX[0][1:]),
        ("0 .5 .5 .5 .5 .3 .3 .7 .6 0 0", "", BOX[0][1:]),
        ("0 .5 .5 .5 .5 .3 .3 2 .7 .6 1", "", BOX[0][1:]),
        ("0 .5 .5 .5 .5 .87", "", BOX[0][1:]),
        ("0 .5 .5 .6 .5 .6 .6 .5 .6", "", (0.5, 0.5, 0.6, 0.6)),
        ("0 .5 -.1 1.1 .5 .5 .9 .1 .3", "", (0.1, 0, 1, 0.9)),
        ("0 .5 -.1 1.1 .5 .5 .9 .1 .3 .87", "", (0.1, 0, 1, 0.9)),
    ],
    ids=["pose", "unstated pose", "visibilities", "confidence", "outline", "turned", "turned with a confidence"],
)
def test_the_forms_of_a_line(line, keys, corners, tmp_path):
    put_text(write(tmp_path, "a", line=line) / "data.yaml", f"names: [cat]\n{keys}")
    assert labels_of(opened(tmp_path / "data.yaml")) == {("train", "a"): [("cat", *corners)]}


@pytest.mark.parametrize(
    ("text", "classes"),
    [("10 cent\n20 cent", ["10 cent", "20 cent"]), ("1 euro\n2 euro", ["1 euro", "2 euro"]), ("1 b\n0 a", ["b", "a"])],
)
def test_a_number_may_be_part_of_a_name(text, classes, tmp_path):
    put_text(write(tmp_path, "a", line="0 .5 .5 .5 .5\n1 .5 .5 .5 .5") / "classes.txt", text)
    found = opened(tmp_path)
    assert [box[0] for box in tools.plain(found.splits["train"].labels[0])] == sorted(classes)


@pytest.mark.parametrize("end", ["\r", "\r\n"])
def test_any_line_ends(end, tmp_path):
    write(tmp_path, "a", "b", line=f"0 0.5 0.5 0.5 0.5{end}")
    (tmp_path / "data.yaml").write_bytes(end.join(["train: images/a", "test: images/b", "names: [cat]"]).encode())
    assert labels_of(opened(tmp_path)) == {("train", "a"): BOX, ("test", "b"): BOX}


def test_an_empty_data_file_is_refused(tmp_path):
    (write(tmp_path, "a") / "data.yaml").touch()
    with pytest.raises(StillroomError, match="neither `train` nor `names`"):
        opened(tmp_path)
