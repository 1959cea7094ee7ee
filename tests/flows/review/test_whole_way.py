"""A user's whole way with real commands: loose images and names, then labels from the page, then more images."""

from pathlib import Path

import encoders
import pytest
from browser import chromium, page  # noqa: F401
from growing import class_of, rows_of, save_image
from workshop import CLASSES, TINY, give_mlflow_database, shell

from stillroom.core.config.text import read_mapping
from stillroom.core.data.decode import decode_with_id
from stillroom.core.data.store import open_data
from stillroom.core.files import dump_yaml, read_json, write_csv


@pytest.mark.xdist_group("whole way")
def test_no_held_out_image_is_ever_trained_on_and_no_label_is_lost(page, tmp_path):  # noqa: F811
    project, photos, numbers, splits = tmp_path / "project", tmp_path / "photos", {}, {}

    def add_images(folder, added):
        for place, number in enumerate(added):
            path = save_image(folder / f"IMG_{place:04}.png", number)
            numbers[decode_with_id(path, (16, 16), False)[1]] = number

    def number_of(path):
        return numbers[decode_with_id(Path(path), (16, 16), False)[1]]

    def repro():
        """Returns the labels that were trained on, and the metrics."""
        shell("dvc repro", project)
        for row in rows_of(project / "artifacts/data/splits.csv"):
            assert splits.setdefault(number_of(tmp_path / row["file"]), row["split"]) == row["split"]
        train = open_data(project / "artifacts/data").train
        trained = [numbers[each.tobytes()] for each in train.ids]
        assert (len(splits), {splits[number] for number in trained}) == (len(numbers), {"train"})
        labels = {number: CLASSES[label] for number, label in zip(trained, train.labels, strict=True) if label >= 0}
        return labels, read_json(project / "artifacts/evaluation/metrics.json")

    add_images(photos, range(120))
    shell(f"stillroom init project --data photos --classes {','.join(CLASSES)}", tmp_path)
    params = read_mapping(project / "params.yaml") | {key: TINY[key] for key in ("train", "runtime", "search")}
    (project / "params.yaml").write_text(dump_yaml(params | {"plugins": [encoders.__file__]}))
    give_mlflow_database(project)
    labels, metrics = repro()
    assert (labels, metrics["scored_against"], "top1" in metrics["student"]) == ({}, "teacher", False)

    shell("stillroom review", project)
    page.goto((project / "artifacts/review/review.html").as_uri())
    given = {}
    for _ in range(36):
        number = number_of(page.inner_text("#path"))
        given[number] = class_of(number)
        page.locator("#choices button", has_text=given[number]).click()
    with page.expect_download() as download:
        page.keyboard.press("s")
    download.value.save_as(project / "reviewed.csv")
    labels, metrics = repro()
    assert labels == {number: label for number, label in given.items() if splits[number] == "train"}
    assert (len(labels), metrics["scored_against"], metrics["test_images"]) == (24, "labels", 12)

    # A week later the old images are in a folder, new ones have their names, and both tables have been edited.
    photos.rename(tmp_path / "week1")
    add_images(photos, range(120, 170))
    (tmp_path / "week1").rename(photos / "unlabeled")
    reviewed, sample = rows_of(project / "reviewed.csv"), rows_of(project / "labels/sample.csv")
    corrected = numbers[bytes.fromhex(reviewed[0]["content"][1:])]
    reviewed[0]["label"] = labels[corrected] = class_of(corrected + 1)
    sample[0]["label"] = class_of(numbers[bytes.fromhex(sample[0]["content"][1:])])
    write_csv(project / "reviewed.csv", reviewed, list(reviewed[0]))
    write_csv(project / "labels/sample.csv", sample, list(sample[0]))
    assert all(name in shell("dvc status data", project) for name in ("reviewed.csv", "labels"))
    kept, metrics = repro()
    assert (kept, metrics["test_images"]) == (labels, 13)
    assert (rows_of(project / "reviewed.csv"), rows_of(project / "labels/sample.csv")) == (reviewed, sample)
    assert "test" in {splits[number] for number in range(120, 170)}
    assert "up to date" in shell("dvc status", project)
