"""A project that the release with stores of version 3 made keeps its splits and its `reviewed.csv`.

It had 80 loose images, of which `review` had labelled 36. The paths in its `reviewed.csv` lead nowhere today.
"""

import json
import shutil
from pathlib import Path

import encoders
import pytest
import torch
from growing import rows_of, save_image
from workshop import CLASSES, ROOT, give_mlflow_database, run_here, shell

from stillroom.core.models.saved import load_network

V3 = ROOT / "tests/stored/v3"
SPLITS = {Path(row["file"]).name: row["split"] for row in rows_of(V3 / "data/splits.csv")}
LABELS = {Path(row["path"]).name: row["label"] for row in rows_of(V3 / "project/reviewed.csv")}


@pytest.fixture
def project(tmp_path, monkeypatch):
    for number in range(80):
        save_image(tmp_path / f"photos/{number}.png", number)
    folder = shutil.copytree(V3 / "project", tmp_path / "project")
    shutil.copy(encoders.__file__, folder)
    shutil.copytree(V3 / "data", folder / "artifacts/data")
    monkeypatch.chdir(folder)
    return folder


def splits_in(project):
    return {Path(row["file"]).name: row["split"] for row in rows_of(project / "artifacts/data/splits.csv")}


def check_labels(project):
    """The class counts of the training split are those of the rows of `reviewed.csv` for its images."""
    assert (project / "reviewed.csv").read_bytes() == (V3 / "project/reviewed.csv").read_bytes()
    trained = [label for name, label in LABELS.items() if SPLITS[name] == "train"]
    counts = json.loads((project / "artifacts/data/summary.json").read_text())["class_counts"]["train"]
    assert counts == [trained.count(name) for name in CLASSES]


def test_its_splits_and_labels_outlast_new_and_renamed_images(project):
    photos = project.parent / "photos"
    for number in range(80, 140):
        save_image(photos / f"{number}.png", number)
    run_here(stages=("data",), tracked=False)
    splits = splits_in(project)
    assert {name: splits[name] for name in SPLITS} == SPLITS
    assert "test" in {split for name, split in splits.items() if name not in SPLITS}
    check_labels(project)

    for name in SPLITS:
        (photos / name).rename(photos / f"old {name}")
    run_here(stages=("data",), tracked=False)
    assert {name: splits_in(project)[f"old {name}"] for name in SPLITS} == SPLITS
    check_labels(project)


@pytest.mark.slow
def test_its_splits_are_found_in_dvc_when_nothing_else_has_them(project):
    """Its `dvc.yaml` lets DVC delete the outputs before the stage starts, and a clone has no `.stillroom`."""
    give_mlflow_database(project)
    shell("git init -q && dvc init -q && dvc remote add stillroom-parent .. && dvc commit -f data", project)
    save_image(project.parent / "photos/80.png", 80)
    shell("dvc repro data", project)
    splits = splits_in(project)
    assert (splits.pop("80.png", None) is not None, splits) == (True, SPLITS)
    check_labels(project)
    assert "reviewed.csv" in (project / "dvc.yaml").read_text()


def test_its_export(registry):
    expected = json.loads((V3 / "expected.json").read_text())["logits"]
    logits = load_network(V3 / "export", registry, "student")(torch.full((1, 3, 8, 8), 0.25)).logits[0]
    torch.testing.assert_close(logits, torch.tensor(expected))
