"""What a store outside the project gets. test_pipeline.py searches all that a whole run sends to a server."""

from pathlib import PurePosixPath, PureWindowsPath

import pytest
from hypothesis import given
from hypothesis import strategies as st
from workshop import give_mlflow_database, tracked_runs, write_project

from stillroom.core.files import write_json
from stillroom.flows.project import Project
from stillroom.flows.tracking.pipeline_run import open_pipeline_run
from stillroom.flows.tracking.withholding import WITHHELD, without_paths


@given(
    root=st.sampled_from([PurePosixPath("/"), PureWindowsPath("C:/"), PureWindowsPath("//server/share")]),
    parts=st.lists(st.text("ab é猫'(-.", max_size=4).map("x{}".format), min_size=1, max_size=3),
    before=st.sampled_from(["", "transformers:", "Cannot read ", '"', "path=", "file://"]),
)
def test_a_text_with_an_absolute_path_is_withheld(root, parts, before):
    assert without_paths({"a": [f"{before}{root.joinpath(*parts)}: no", 1]}) == {"a": [WITHHELD, 1]}


@pytest.mark.parametrize(
    "text", ["timm:hf-hub:timm/resnet18", "loss/kd", "./hinton.yaml", "(a / b)", "models.py:build"]
)
def test_other_settings_are_kept(text):
    assert without_paths(text) == text


@pytest.mark.parametrize("send", ["figures", "everything"])
def test_another_store_gets_paths_errors_and_the_report_only_if_asked(send, here, monkeypatch):
    (team := here / "team").mkdir()
    give_mlflow_database(team)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri := f"sqlite:///{team}/.stillroom/mlflow.db")
    project = Project.open(write_project(here, tracking={"send": send}) / "params.yaml")
    write_json(here / "metrics.json", {"top1": 50, "not_exported": {"onnx": f"Cannot write {here}/my models/a"}})
    for name in ("report.html", "splits.csv"):
        (here / name).write_text("IMG_1.jpg")
    with open_pipeline_run(project, "pipeline") as pipeline:
        pipeline.parent.log_params({"teachers": [{"weights": str(here / "it's mine.pt"), "weight": 3}]})
        pipeline.parent.tags["stillroom.rejection"] = "Failed. ValueError: IMG_1.jpg"
        pipeline.parent.artifacts += [str(here / name) for name in ("metrics.json", "report.html", "splits.csv")]
    client, (run,) = tracked_runs(here, uri)
    (sent := here / "sent").mkdir()
    client.download_artifacts(run.info.run_id, "", sent)
    received = str([run.data.params, run.data.tags, {file.name: file.read_text() for file in sent.iterdir()}])
    assert all(words in received for words in ("'weight", "top1", "Failed", "convnet to convnet"))
    private = [str(here), "photos", "mine.pt", "models/a", "IMG_1.jpg", "report.html"]
    assert [words for words in private if words in received] == (private if send == "everything" else [])
