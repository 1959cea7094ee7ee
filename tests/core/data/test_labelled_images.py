"""The project's own sample of test images, filled in and given to `evaluate`."""

import csv
import io
import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from PIL import Image
from workshop import picture, run_here

from stillroom import StillroomError
from stillroom.core.data.decode import decode
from stillroom.core.data.labelled_images import open_labelled
from stillroom.core.files import dump_yaml, write_csv

CLASSES, CARD = ["-1", "007", "oat milk"], {"task": "classification", "pixel_range": None}
IMAGES = [picture(number % 3, number) for number in range(40)]


def encoded(pixels):
    Image.fromarray(pixels).save(file := io.BytesIO(), "PNG")
    return file.getvalue()


def write_source(here, form):
    (here / "photos").mkdir()
    for number, pixels in enumerate(IMAGES):
        (here / f"photos/{number}.png").write_bytes(encoded(pixels))
    if form == "photos.zip":
        shutil.make_archive(here / "photos", "zip", here / "photos")
    elif form == "photos.parquet":
        pq.write_table(pa.table({"image": list(map(encoded, IMAGES))}), here / form)
    elif form == "photos.npz":
        np.savez(here / form, images=np.stack(IMAGES))
    data = {"source": form, "classes": CLASSES}
    (here / "params.yaml").write_text(dump_yaml({"data": data, "teacher": {"model": "auto"}}))


def filled_in(here, columns):
    """Label three rows of the sample with three classes, and move it away. Return it, and those rows' images."""
    run_here(stages=("data",), tracked=False)
    with (here / "labels/sample.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    numbers = [
        int(x["path"].split()[-1]) - 1 if " image " in x["path"] else int(x["path"].split("/")[-1][:-4]) for x in rows
    ]
    for row, name in zip(rows, CLASSES, strict=False):
        row["label"] = name
    write_csv(here / "elsewhere/mine.csv", rows, columns, editable=True)
    return here / "elsewhere/mine.csv", dict(zip(CLASSES, numbers, strict=False))


def numbers_by_label(collection):
    (part,) = collection.splits.values()
    places = {pixels.tobytes(): number for number, pixels in enumerate(IMAGES)}
    pairs = zip(part.labels, part.images(), strict=True)
    return {label: places[decode(raw, (16, 16)).tobytes()] for label, raw in pairs if label}


@pytest.mark.parametrize("columns", [("path", "label", "content"), ("path", "label")])
@pytest.mark.parametrize("form", ["photos", "photos.zip", "photos.parquet", "photos.npz"])
def test_a_moved_sample_finds_its_images_in_any_source(form, columns, here, registry):
    write_source(here, form)
    table, wanted = filled_in(here, columns)
    assert numbers_by_label(open_labelled(table, CARD, here / "params.yaml", registry)) == wanted


def test_a_label_follows_its_image_and_not_its_name(here, registry):
    write_source(here, "photos")
    table, wanted = filled_in(here, ("path", "label", "content"))
    first, second, third = (here / f"photos/{number}.png" for number in wanted.values())
    first.rename(here / "photos/renamed.png")
    second.rename(first)
    third.unlink()
    found = open_labelled(table, CARD, here / "params.yaml", registry)
    assert numbers_by_label(found) == {name: wanted[name] for name in CLASSES[:2]}
    assert found.left_out == [f"Left out 1 row(s) whose images are not in data.source: {third}."]
    with pytest.raises(StillroomError, match="there is no image"):
        open_labelled(table, CARD, None, registry)
