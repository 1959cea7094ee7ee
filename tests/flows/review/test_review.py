"""`stillroom review`, from the images to the files that the next run reads."""

from pathlib import Path

import encoders
import pytest
from browser import chromium, page  # noqa: F401
from growing import class_of, rows_of, save_image
from workshop import CLASSES, give_mlflow_database, run_here, write_photos, write_project

from stillroom._cli import main
from stillroom.core.files import read_json, write_csv
from stillroom.flows.review.files import write_review
from stillroom.flows.review.labels_folder import offer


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
        return {Path(row["path"]): row["label"] for row in rows_of("reviewed.csv")}

    assert "running on" in review()
    splits = rows_of("artifacts/data/splits.csv")
    wrong = next(x["file"] for x in splits if x["split"] == "train" and "red" in x["file"])
    (here / "old").mkdir()
    (here / "old/labels.csv").write_text(f"path,label\n../{wrong},blue\ngone.png,red\n")
    assert "running on" not in review("data.labels=old/labels.csv", "data.skip_bad=true")
    (suspect,) = rows_of("labels/suspects.csv")
    assert suspect.items() > {"path": str(here / wrong), "label": "", "guess": "red", "given": "blue"}.items()
    advised = {Path(row["path"]): row["guess"] for row in rows_of("labels/to_label.csv")}
    assert advised == {path: path.parent.name for path in here.glob("more/*/*")}
    first = save_after("Enter", "Enter")
    assert first == {Path("gone.png"): "red", here / wrong: "blue"} | dict([*advised.items()][:2])

    review()
    assert read_json(here / "artifacts/data/summary.json")["unlabeled"] == 10
    second = save_after("Enter", "l", "Enter")
    assert (len(second), second.items() >= (first | {here / wrong: "red"}).items()) == (5, True)


def test_labels_typed_into_the_table_are_kept_and_read_and_no_guess_is(here):
    data, teacher = {"source": "loose", "classes": list(CLASSES)}, {"model": "auto", "options": None}
    write_project(here, data=data, teacher=teacher, plugins=[encoders.__file__])
    for number in range(60):
        save_image(here / f"loose/{number}.png", number)

    def review(*overrides):
        write_review(run_here(*overrides, stages=["data", "teacher"], tracked=False))
        return {str(here / row["file"]): row["split"] for row in rows_of("artifacts/data/splits.csv")}

    splits, rows = review(), rows_of("labels/to_label.csv")
    assert [splits[row["path"]] for row in rows[:9]] == ["train", "train", "test"] * 3
    assert all(bool(row["guess"]) == (splits[row["path"]] == "train") and not row["label"] for row in rows)
    for row in rows[:9]:
        row["label"] = class_of(int(Path(row["path"]).stem))
    write_csv(here / "labels/to_label.csv", rows, list(rows[0]))
    for overrides in ([], ["data.labels=labels/to_label.csv"]):
        assert review(*overrides) == splits
        counts = read_json(here / "artifacts/data/summary.json")["class_counts"]
        assert (sum(counts["train"]), sum(counts["test"]), rows_of("labels/to_label.csv")) == (6, 3, rows)
    assert sorted(path.name for path in here.glob("labels/to_label*")) == ["to_label-2.csv", "to_label.csv"]
    assert len(rows_of("labels/to_label-2.csv")) == len(rows) - 9


def test_a_folder_of_annotations_is_replaced_only_while_it_is_untouched(here):
    project = run_here(params=write_project(here) / "params.yaml", stages=[], tracked=False)

    def offered(text):
        (here / "new/annotations").mkdir(parents=True, exist_ok=True)
        (here / "new/annotations/boxes.json").write_text(text)
        return offer(here / "new/annotations", project).name

    assert (offered("first"), offered("second")) == ("annotations", "annotations")
    (here / "labels/annotations/boxes.json").write_text("corrected")
    assert offered("third") == "annotations-2"
    assert sorted(path.read_text() for path in here.glob("labels/*/boxes.json")) == ["corrected", "third"]
