"""What the plan chooses for segmenters and detectors."""

from dataclasses import replace

import backbones
import numpy as np
import pytest
import torch
from scenes import write_boxes, write_masks
from tiny_detectors import saved_detector
from workshop import ingest

from stillroom import distill
from stillroom._api import executor
from stillroom.core.config.settings import Settings
from stillroom.core.experiment.experiment import Experiment
from stillroom.core.experiment.loaded_teachers import LoadedTeachers
from stillroom.core.experiment.workspace import Workspace
from stillroom.core.models.downloads import Downloads
from stillroom.core.plan.choosing import Planning, make_choices
from stillroom.core.plan.timing import EvaluationSize, StepTime
from stillroom.core.registry import Registry
from stillroom.core.timer import Stopwatch
from stillroom.core.training import loop

REGISTRY = Registry([backbones])


@pytest.mark.filterwarnings("ignore:student")
@pytest.mark.parametrize("kind", ["masks", "boxes"])
def test_under_a_limit_auto_is_the_best_backbone_that_keeps_it_with_its_head(kind, tmp_path, monkeypatch):
    monkeypatch.setattr("stillroom.plugins.models.backbones.BACKBONES", {})
    source = write_masks(tmp_path / kind, count=30) if kind == "masks" else write_boxes(tmp_path / kind, "voc", 30)

    def parameters(**student):
        settings = {"student": student, "data": {"size": 64}}
        result = distill(None, "auto", source, None, "labels-only", 0.5, settings=settings, plugins=[backbones])
        return sum(each.numel() for each in result.student.parameters())

    largest = parameters()
    assert 0.3 * largest < parameters(limit={"parameters": largest - 1}) < largest


@pytest.mark.parametrize(("box_side", "minutes", "side"), [(0.3, 0.5, 224), (0.3, 30, 320), (0.03, 0.5, 320)])
def test_a_detector_short_of_time_gets_a_smaller_input_unless_its_objects_are_small(
    box_side, minutes, side, tmp_path, monkeypatch
):
    monkeypatch.setattr(StepTime, "measure", lambda job: StepTime(0, 0, 0.1, 0))
    monkeypatch.setattr(Stopwatch, "seconds", lambda self: 0)
    data = ingest(write_boxes(tmp_path / "boxes", "voc", 30), tmp_path / "store", size=320)[0]
    labels = np.array(data.train.labels)
    labels[..., 3:5] = labels[..., 1:3] + box_side
    data = replace(data, train=replace(data.train, labels=labels))
    values = {"student": {"model": "published:16", "pretrained": True}, "runtime": {"minutes": minutes}}
    experiment = Experiment(Settings.model_validate(values), REGISTRY, data)
    planned = make_choices(Planning.of(experiment, EvaluationSize()), Workspace()).applied(experiment.settings)
    assert (planned.student.size or data.size) == (side, side)
    assert planned.train.view_scale == 1


@pytest.mark.parametrize(("minutes", "frozen"), [(1, 4), (60, 2)])
def test_two_stages_of_a_detector_learn_if_there_is_time(minutes, frozen, tmp_path, monkeypatch):
    monkeypatch.setattr(StepTime, "measure", lambda job: StepTime(0, 0, 0.1, 0))
    monkeypatch.setattr(Stopwatch, "seconds", lambda self: 0)
    data = ingest(write_boxes(tmp_path / "boxes", "voc", 30), tmp_path / "store", size=64)[0]
    values = {"student": {"model": "published:16", "pretrained": True}, "runtime": {"minutes": minutes}}
    experiment = Experiment(Settings.model_validate(values), REGISTRY, data)
    choices = make_choices(Planning.of(experiment, EvaluationSize()), Workspace())
    assert choices.changes["train"]["freeze"] == frozen


@pytest.mark.parametrize(("train", "is_kept"), [({}, True), ({"keep_statistics": False}, False)])
def test_a_detector_keeps_its_pretrained_statistics_in_the_stages_that_learn(train, is_kept, tmp_path):
    data = ingest(write_boxes(tmp_path / "boxes", "voc", 30), tmp_path / "store", size=64)[0]
    values = {"student": {"model": "published:16", "pretrained": True}, "train": {"epochs": 1, "freeze": 2} | train}
    experiment = Experiment(Settings.model_validate(values), REGISTRY, data)
    job = experiment.baseline().job()
    before = experiment.students.build(job.recipe.students["student"], 0).module.state_dict()
    after = loop.train(job).network.module.state_dict()
    moved = {key for key in before if "encoder" in key and not torch.equal(before[key], after[key])}
    assert any(key.endswith("weight") for key in moved)
    assert any(key.endswith("running_mean") for key in moved) != is_kept


@pytest.mark.parametrize(
    "student", [{"model": "published:16", "pretrained": True}, {"model": "auto", "limit": {"parameters": 10**6}}]
)
def test_with_every_box_labelled_auto_loads_no_teacher_and_one_training_gets_the_time(student, tmp_path, monkeypatch):
    monkeypatch.setattr("stillroom.plugins.models.backbones.BACKBONES", {})
    monkeypatch.setattr(Downloads, "can_get", lambda self, source: "offline" not in source.settings.model)
    monkeypatch.setattr(LoadedTeachers, "get", lambda *_: pytest.fail("A teacher was loaded."))
    data = ingest(write_boxes(tmp_path / "boxes", "voc", 30), tmp_path / "store", size=64)[0]
    values = {"teacher": {"model": "auto"}, "student": student, "runtime": {"minutes": 30}}
    experiment = Experiment(Settings.model_validate(values), REGISTRY, data)
    choices = make_choices(Planning.of(experiment, EvaluationSize()), Workspace())
    assert choices.changes["teacher"] is None
    assert any("data.unlabeled" in note for note in choices.notes)
    assert sum(bool(choices.budget.stages[name]) for name in ("baseline", "distill")) == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:student", "ignore:teacher", "ignore:The teacher")
@pytest.mark.parametrize(
    ("changes", "trained"),
    [
        ({}, [["label-loss"]]),
        ({"student": {"limit": {"parameters": 10**6}}}, [["label-loss"]]),
        ({"data": {"size": 64, "labeled_images": 10}}, [["label-loss", "pseudo-boxes"]]),
    ],
)
def test_a_stored_teacher_of_boxes_teaches_only_if_some_image_has_no_label(changes, trained, tmp_path, monkeypatch):
    monkeypatch.setattr("stillroom.plugins.models.backbones.BACKBONES", {})
    sources, train_student = [], executor.train_student

    def recorded(training, workspace):
        sources.append(list(training.recipe.students["student"].sources))
        return train_student(training, workspace)

    monkeypatch.setattr(executor, "train_student", recorded)
    saved_detector("detr", tmp_path / "teacher")
    source = write_boxes(tmp_path / "boxes", "voc", 30)
    settings = {"data": {"size": 64}, "search": {"strategy": "none"}} | changes
    distill(tmp_path / "teacher", "auto", source, None, "auto", 0.5, settings=settings, plugins=[backbones])
    assert sorted(sources) == trained
