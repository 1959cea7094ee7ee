"""`stillroom review`, from the images to the file that the next run reads."""

import csv
from pathlib import Path

import encoders
import pytest
from browser import chromium, page  # noqa: F401
from workshop import give_mlflow_database, write_photos, write_project

from stillroom._cli import main
from stillroom.core.files import read_json


def rows(path):
    return list(csv.DictReader(Path(path).read_text("utf-8").splitlines()))


@pytest.mark.slow
def test_two_rounds_keep_each_others_labels_and_the_encoder_runs_once(page, here, capsys):  # noqa: F811
    write_project(here, data={"unlabeled": "more"}, plugins=[encoders.__file__])
    write_photos(here / "more", numbers=range(40, 44))
    give_mlflow_database(here)

    def review(*overrides):
        main(["review", "-s", "teacher={model: auto}", *(x for each in overrides for x in ("-s", each))])
        page.goto((here / "artifacts/review/review.html").as_uri())
        return capsys.readouterr().err

    def save_after(*keys):
        for key in keys:
            page.keyboard.press(key)
        with page.expect_download() as download:
            page.keyboard.press("s")
        download.value.save_as(here / "reviewed.csv")
        return {Path(row["path"]): row["label"] for row in rows("reviewed.csv")}

    assert "running on" in review()
    wrong = next(x["file"] for x in rows("artifacts/data/splits.csv") if x["split"] == "train" and "red" in x["file"])
    (here / "old").mkdir()
    (here / "old/labels.csv").write_text(f"path,label\n../{wrong},blue\ngone.png,red\n")
    assert "running on" not in review("data.labels=old/labels.csv", "data.skip_bad=true")
    assert rows("artifacts/review/suspects.csv") == [{"path": str(here / wrong), "label": "red", "given": "blue"}]
    advised = {Path(row["path"]): row["label"] for row in rows("artifacts/review/to_label.csv")}
    assert advised == {path: path.parent.name for path in here.glob("more/*/*")}
    first = save_after("Enter", "Enter")
    assert first == {Path("gone.png"): "red", here / wrong: "blue"} | dict([*advised.items()][:2])

    review("data.labels=reviewed.csv", "data.skip_bad=true")
    assert read_json(here / "artifacts/data/summary.json")["unlabeled"] == 10
    second = save_after("Enter", "l", "Enter")
    assert (len(second), second.items() >= (first | {here / wrong: "red"}).items()) == (5, True)
