import csv
from pathlib import Path

import pytest
from browser import chromium, page  # noqa: F401
from workshop import picture

from stillroom.flows.review.page import Item, render, thumbnail

pytestmark = pytest.mark.slow
CLASSES = ["kiwi", "=lime", '</script><b>"oat", milk', "Süßkartoffel"]
IMAGE = thumbnail(picture(0, 0))


def opened(page, folder, items, has_several=False, earlier=None):  # noqa: F811
    (folder / "review.html").write_text(render(items, CLASSES, has_several, earlier or {}), "utf-8")
    page.goto((folder / "review.html").as_uri())


def saved_after(page, *keys):  # noqa: F811
    for key in keys:
        (page.keyboard.type if key.startswith("/") else page.keyboard.press)(key)
    with page.expect_download() as download:
        page.keyboard.press("s")
    return list(csv.reader(Path(download.value.path()).read_text("utf-8").splitlines()))


def test_2000_images_are_decided_by_keyboard_and_outlast_a_reload(page, tmp_path):  # noqa: F811
    items = [Item(f"{n}.png", IMAGE, ["kiwi"], [0, 1, 2], [CLASSES[3]] if n < 2 else None) for n in range(2000)]
    opened(page, tmp_path, items, earlier={"old.png": "kiwi", "0.png": "kiwi"})
    assert page.inner_text("#place") == "1 of 1998"
    assert page.evaluate("document.getElementById('image').naturalWidth") == 16
    keys = ["Enter", "2", "ArrowRight", "3", "/süß", "Enter", "1", "Backspace", "l", "k"]
    expected = [
        ["path", "label"],
        ["old.png", "kiwi"],
        ["0.png", CLASSES[3]],
        ["2.png", "kiwi"],
        ["3.png", "'=lime"],
        ["5.png", CLASSES[2]],
        ["6.png", CLASSES[3]],
    ]
    assert saved_after(page, *keys) == expected
    assert page.locator("b").count() == 0
    page.reload()
    assert page.inner_text("#path") == "4.png"
    assert saved_after(page) == expected


def test_several_classes_are_toggled_and_then_accepted(page, tmp_path):  # noqa: F811
    opened(page, tmp_path, [Item(f"{n}.png", IMAGE, ["kiwi"], [0, 3], None) for n in range(2)], has_several=True)
    assert saved_after(page, "2", "Enter", "1", "Enter")[1:] == [["0.png", "kiwi|Süßkartoffel"], ["1.png", ""]]
