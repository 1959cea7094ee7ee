"""A fallback after a failed download lasts for one run."""

import json
from pathlib import Path

import pytest
from workshop import run_here, tracked_runs, write_project

OUTAGE = """
from pathlib import Path
import backbones, encoders
from stillroom.plugin import Backbone, Encoder, StillroomError, hookimpl

def student(request):
    if request.pretrained and Path("outage").exists():
        raise StillroomError("503")
    return backbones.published(request)

def teacher(request):
    return encoders.colours(request)

teacher.version = lambda name, options: None if Path("outage").exists() else "1"

@hookimpl
def stillroom_models():
    return {"student:": student, "teacher:": teacher, "published:": backbones.published, "colours:": encoders.colours}

@hookimpl
def stillroom_backbones():
    return {"best": Backbone("student:8", "MIT", 1, 900), "next": Backbone("published:4", "MIT", 1, 800)}

@hookimpl
def stillroom_encoders():
    return {"best": Encoder("teacher:x", "MIT", 1, {24: 900}), "next": Encoder("colours:mute", "MIT", 1, {24: 800})}
"""


@pytest.fixture
def outage(here):
    (here / "hubs.py").write_text(OUTAGE)
    write_project(here, teacher={"model": "auto", "options": None}, student={"model": "auto"}, plugins=["hubs.py"])
    (here / "outage").touch()
    return here / "outage"


def stage(name):
    """Alone in its project, as under DVC. It returns the student that it went by."""
    return run_here("train.epochs=1", stages=[name], tracked=False).settings.student.model


def teacher():
    return json.loads(Path("artifacts/teacher/models/0/model.json").read_text())["model"]


def test_the_stages_of_one_run_keep_to_a_fallback_and_the_next_run_tries_again(outage):
    listed = Path("artifacts/downloads.json")
    stage("data")
    empty = listed.read_bytes()
    assert (stage("teacher"), teacher()) == ("published:4", "colours:mute")
    assert json.loads(failed := listed.read_bytes())["failed"] == ["student:8", "teacher:x"]

    stage("data")
    assert (stage("teacher"), listed.read_bytes()) == ("published:4", failed)
    outage.unlink()
    assert (stage("baseline"), listed.read_bytes()) == ("published:4", failed)

    stage("data")
    assert (stage("teacher"), teacher(), stage("baseline")) == ("student:8", "teacher:x", "student:8")
    assert listed.read_bytes() == empty


def test_the_plan_stage_always_tries_again_and_mlflow_gets_the_models_that_it_chose(outage, here):
    stage("data")
    assert stage("plan") == "published:4"
    outage.unlink()
    run_here("train.epochs=1", stages=["plan"])
    parent = tracked_runs(here)[1][0]
    assert [parent.data.params[f"{role}.model"] for role in ("teacher", "student")] == ["teacher:x", "student:8"]
    assert "teacher:x to student:8" in parent.info.run_name
    assert [parent.data.params[key] for key in ("teacher.outputs", "export.model")] == ["stored", "best"]
