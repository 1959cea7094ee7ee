"""A student that starts as a detector keeps the classes that it knows by name, learns, and is exported."""

import pytest
import torch
import torchvision
from scenes import write_boxes
from tiny_detectors import saved_detector
from torchvision.ops import box_convert

import stillroom
from stillroom.core.config.model_settings import ModelSettings
from stillroom.core.export.formats import export
from stillroom.core.models.inputs import DataSpec
from stillroom.core.models.loading import load_model
from stillroom.core.models.saved import load_network, save_network
from stillroom.core.models.source import ModelSource

KINDS = ["detr", "rt_detr", "d_fine"]


def student(registry, classes, size=64, **settings):
    data = DataSpec(len(classes), (size, size), (0.5,) * 3, (0.25,) * 3, classes, "detection")
    return load_model(ModelSource(ModelSettings(**settings), data, registry, "student", will_train=True)).eval()


@pytest.mark.parametrize("name", KINDS)
def test_with_its_classes_in_another_order_it_answers_and_learns_as_it_did(name, registry, tmp_path):
    model = saved_detector(name, tmp_path)
    network = student(registry, ("olive", "red", "lime", "cat"), weights=tmp_path)
    views = network.probe()
    with torch.no_grad():
        found, wanted = network(views).logits, model(pixel_values=network.preprocess(views))
    chances = wanted.logits.softmax(2) if name == "detr" else wanted.logits.sigmoid()
    torch.testing.assert_close(found[..., 4:], chances[..., [3, 0, 2, 1]])
    torch.testing.assert_close(found[..., :4], box_convert(wanted.pred_boxes, "cxcywh", "xyxy").clamp(0, 1))

    rows = torch.tensor([[[0, 0.1, 0.2, 0.7, 0.9, 0]], [[-1.0] * 6]])
    label = {"class_labels": torch.tensor([3]), "boxes": torch.tensor([[0.4, 0.55, 0.6, 0.7]])}
    model.config.auxiliary_loss = False
    with torch.no_grad():
        own = model(pixel_values=network.preprocess(views[:1]), labels=[label])
    scores = torch.cat([wanted.pred_boxes, wanted.logits[..., [3, 0, 2, 1, 4][: wanted.logits.shape[2]]]], 2)
    torch.testing.assert_close(network.own_loss(scores[:, None], rows), own.loss, rtol=1e-3, atol=0)


def test_detr_keeps_its_rows_for_known_classes_and_for_no_object_from_week_to_week(registry, tmp_path):
    rows = saved_detector("detr", tmp_path / "detr").class_labels_classifier.weight
    first = student(registry, ("lime", "van", "red"), weights=tmp_path / "detr")
    assert "knows 2 of the 3 classes" in first.info.notes[0]
    torch.testing.assert_close(first.stored.class_labels_classifier.weight[[0, 2, 3]], rows[[2, 0, 4]])
    save_network(first, tmp_path / "first", ("lime", "van", "red"))
    again = load_network(tmp_path / "first", registry, "student")
    torch.testing.assert_close(again(first.probe()).logits, first(first.probe()).logits)
    second = student(registry, ("red", "bus", "van", "lime"), weights=tmp_path / "first")
    torch.testing.assert_close(second.stored.class_labels_classifier.weight[[0, 3, 4]], rows[[0, 2, 4]])


def test_a_torchvision_detector_keeps_cocos_classes_by_name(registry, tmp_path):
    name = "ssdlite320_mobilenet_v3_large"
    model = torchvision.models.get_model(name, weights_backbone=None, num_classes=91)
    torch.save(model.state_dict(), tmp_path / "coco.pth")
    network = student(registry, ("bus", "ambulance", "car"), model=f"torchvision:{name}", weights=tmp_path / "coco.pth")
    assert "knows 2 of the 3 classes" in network.info.notes[0]
    ours, theirs = (each.head.classification_head.module_list[2][1].weight for each in (network.stored, model))
    # COCO numbers the background 0, a car 3 and a bus 6, and each place has six anchors.
    assert torch.equal(ours.unflatten(0, (6, 4))[:, [0, 1, 3]], theirs.unflatten(0, (6, 91))[:, [0, 6, 3]])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["detr", "d_fine"])
def test_it_trains_and_its_onnx_file_answers_as_it_does(name, tmp_path):
    saved_detector(name, tmp_path / "model")
    # The stand-in's statistics fit no images. With them D-FINE's queries tie, and runtimes order ties differently.
    train = {"keep": "last", "keep_statistics": False}
    settings = {"student": {"weights": tmp_path / "model"}, "data": {"size": 64}, "train": train}
    source = write_boxes(tmp_path / "set", "voc", 30)
    result = stillroom.distill(None, "auto", source, None, "labels-only", 4, 6, settings=settings)
    losses = [epoch["members"]["student"]["loss/label-loss"] for epoch in result.history]
    assert losses[-1] < losses[0]
    # A format is written only if it gives the student's outputs.
    assert export(result.student, torch.rand(2, 3, 64, 64), tmp_path) == {}
