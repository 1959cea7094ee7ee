import base64
import io
import re

import numpy as np
from PIL import Image
from scenes import write_boxes
from workshop import ingest, write_photos

from stillroom.flows.report.data_page import data_page


def pictures(page):
    return [np.asarray(Image.open(io.BytesIO(base64.b64decode(x)))) for x in re.findall('base64,([^"]+)', page)]


def test_the_page_has_the_counts_and_each_classs_own_images(tmp_path, registry):
    data, test, _ = ingest(write_photos(tmp_path / "set", ["<b>x", "y"]), tmp_path / "store")
    page = data_page(tmp_path / "store", registry.task(data.task))
    cells = "".join(f"<td>{(split.labels == 0).sum()}</td>" for split in (data.train, data.validation, test))
    assert (f"<th>&lt;b&gt;x</th>{cells}" in page, "<b>x" in page, "a folder for each class" in page) == (
        True,
        False,
        True,
    )
    assert [pixels.mean((0, 1)).argmax() for pixels in pictures(page)] == [2] * 4 + [1] * 4


def test_boxes_are_drawn_in_the_legends_colours(tmp_path, registry):
    data, *_ = ingest(write_boxes(tmp_path / "set", "voc"), tmp_path / "store")
    page = data_page(tmp_path / "store", registry.task(data.task))
    colour = [*bytes.fromhex(re.search('#(.{6})">green<', page)[1])]
    assert [(pixels == colour).all(2).sum() > 100 for pixels in pictures(page)] == [True] * 8
