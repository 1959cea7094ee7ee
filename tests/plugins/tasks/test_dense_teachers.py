"""Finished segmenters and detectors, and frozen encoders, as teachers that run once on each image."""

import json
from dataclasses import replace

import numpy as np
import onnx
import pytest
import torch
import torchvision
import transformers
from scenes import fcos, scene, write_boxes, write_masks
from tiny_detectors import LAYERS, OWN, RESNET, backbone, saved, saved_detector
from torch import nn
from workshop import ingest

from stillroom import StillroomError
from stillroom.core.compute.runtime import Runtime
from stillroom.core.config.settings import Settings
from stillroom.core.contracts.augment_settings import AugmentSettings
from stillroom.core.contracts.labels import UNLABELED
from stillroom.core.contracts.outputs import Outputs
from stillroom.core.data.augment import Augmenter
from stillroom.core.data.decode import decode_with_id
from stillroom.core.experiment.experiment import Experiment
from stillroom.core.experiment.teacher import prepare_teachers
from stillroom.core.experiment.workspace import Workspace
from stillroom.core.models.onnx_export import quiet
from stillroom.core.models.saved import load_network, save_network
from stillroom.core.teacher.single_pass import ImageSource, SinglePass
from stillroom.core.teacher.stored import StoredOutputs, StoredTeacher
from stillroom.core.training.batches import Batches
from stillroom.core.training.loop import train
from stillroom.plugins.tasks.dense import patches
from stillroom.plugins.tasks.dense.detection import Detection
from stillroom.plugins.tasks.dense.parts import IGNORED
from stillroom.plugins.tasks.dense.queries import QueryHead

SHORT = {"train": {"epochs": 1, "batch_size": 4}, "runtime": {"device": "cpu", "precision": "fp32"}}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    root = tmp_path_factory.mktemp("dense")
    sources = {"masks": write_masks(root / "masks", count=30), "boxes": write_boxes(root / "boxes", "voc", 30)}
    names = {"masks": {"size": [32, 64]}, "boxes": {"size": 64}}
    found = {name: ingest(path, root / f"{name}.store", **names[name])[0] for name, path in sources.items()}
    return found | {"masks": replace(found["masks"], classes=("background", "green", "red"))}


@pytest.fixture
def experiment(data, registry):
    return lambda kind, **values: Experiment(Settings.model_validate(SHORT | values), registry, data[kind])


def taught(own, folder):
    """The teacher stage's network, and the recipe that a student then trains by. The teacher must reload whole."""
    prepared = prepare_teachers(own.teacher_specs, Workspace())
    (network,), (stored,) = prepared.networks, prepared.stored
    save_network(network, folder / "saved", own.data.classes)
    again = load_network(folder / "saved", own.registry, "teacher")
    torch.testing.assert_close(again(again.probe()).logits, network(network.probe()).logits)
    if stored:
        stored.save(folder / "outputs")
    own = own.with_teachers([network], [stored and folder / "outputs"])
    assert np.isfinite(train(own.students.job(own.search.recipe)).metrics["val_loss"])
    return network, own, prepared.record


@pytest.mark.parametrize("name", ["detr", "rt_detr", "d_fine"])
def test_a_detector_of_transformers_teaches_the_classes_that_it_has_words_for(name, experiment, tmp_path):
    model = saved_detector(name, tmp_path / "model")
    teacher = {"weights": tmp_path / "model"}
    (warning,) = experiment("boxes", teacher=teacher).teacher_specs[0].network().info.warnings
    assert "no class named green" in warning
    own = experiment("boxes", teacher=teacher, data={"descriptions": {"green": ["lime", "olive"]}})
    network, own, _ = taught(own, tmp_path)
    assert isinstance(own.teachers[0], StoredTeacher)
    with torch.no_grad():
        found, wanted = network(network.probe()).logits[0], model(pixel_values=network.preprocess(network.probe()))
    chances = (wanted.logits.softmax(2) if name == "detr" else wanted.logits.sigmoid())[0]
    corners = torchvision.ops.box_convert(wanted.pred_boxes[0], "cxcywh", "xyxy").clamp(0, 1)
    rows = torch.column_stack([corners, chances[:, 2:4].sum(1).clamp(max=1), chances[:, 0]])
    assert torch.cdist(rows, found).amin(1).max() < 2e-3
    tuned = experiment("boxes", teacher=teacher | {"finetune": True})
    assert (
        "Its head was fitted on 18 labelled images"
        in prepare_teachers(tuned.teacher_specs, Workspace()).record["notes"][0]
    )


def test_detrs_box_head_runs_in_float32_under_autocast(experiment, tmp_path):
    config = transformers.DetrConfig(**LAYERS, backbone_config=backbone(4))
    model = saved(tmp_path / "model", transformers.AutoModelForObjectDetection, config)
    network = experiment("boxes", teacher={"weights": tmp_path / "model"}).teacher_specs[0].network()
    with torch.no_grad():
        with torch.autocast("cpu", torch.bfloat16):
            found = network.encode(network.probe(), None)["boxes"]
            hidden = model(pixel_values=network.preprocess(network.probe())).last_hidden_state
        wanted = torchvision.ops.box_convert(model.bbox_predictor(hidden.float()).sigmoid(), "cxcywh", "xyxy")
    torch.testing.assert_close(found.sort(1).values, wanted.clamp(0, 1).sort(1).values, atol=1e-5, rtol=0)


def saved_owl(folder):
    tower = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    letters = [*"abcdefghijklmnopqrstuvwxyz."]
    words = ["!", *letters, *(f"{x}</w>" for x in letters), "<|startoftext|>", "<|endoftext|>"]
    config = transformers.Owlv2Config(
        text_config=tower | {"vocab_size": len(words), "max_position_embeddings": 24},
        vision_config=tower | {"image_size": 64, "patch_size": 16},
        projection_dim=16,
    )
    model = saved(folder, transformers.AutoModelForZeroShotObjectDetection, config)
    tokenizer = transformers.CLIPTokenizer({word: n for n, word in enumerate(words)}, [], pad_token="!")
    tokenizer.save_pretrained(folder)
    return model, tokenizer


def test_owlv2_is_told_the_classes_in_words(experiment, tmp_path):
    model, tokenizer = saved_owl(tmp_path / "model")
    network, _, _ = taught(experiment("boxes", teacher={"weights": tmp_path / "model"}), tmp_path)
    texts = tokenizer(["a photo of green.", "a photo of red."] * 2, padding=True, return_tensors="pt")
    with torch.no_grad():
        wanted = model(pixel_values=network.preprocess(network.probe()), **texts).logits.sigmoid()
        torch.testing.assert_close(network(network.probe()).logits[..., 4:].sum(1), wanted.sum(1), atol=0.01, rtol=0)


@pytest.mark.parametrize("shape", [(32, 64), (64, 32), (64, 64)])
def test_owlv2_sees_each_file_as_its_processor_pads_it(shape, registry, tmp_path):
    model, tokenizer = saved_owl(tmp_path / "model")
    nn.init.zeros_(model.box_head.dense2.weight)  # Each box then lies on its own patch.
    model.save_pretrained(tmp_path / "model")
    wide = ingest(write_boxes(tmp_path / "set", "voc"), tmp_path / "store", size=[32, 64])[0]
    own = Experiment(Settings.model_validate(SHORT | {"teacher": {"weights": tmp_path / "model"}}), registry, wide)
    network, pixels = taught(own, tmp_path)[0], scene(0, shape)[0]
    identity = np.frombuffer(decode_with_id(pixels, shape, True)[1], np.uint8)[None]
    split = replace(wide.train, images=wide.train.images[:1], labels=wide.train.labels[:1], ids=identity)
    single = SinglePass(
        network, Runtime.choose(own.settings.runtime), ImageSource(lambda _: [(0, pixels)]), Detection()
    )
    found = single.features(split, [0])

    processor = transformers.Owlv2ImageProcessor(size={"height": 64, "width": 64})
    texts = tokenizer(["a photo of green.", "a photo of red."], padding=True, return_tensors="pt")
    with torch.no_grad():
        wanted = model(**processor(pixels, return_tensors="pt"), **texts)
    boxes = wanted.pred_boxes[0] * 64 / torch.tensor(shape[::-1] * 2)
    corners, is_inside = torchvision.ops.box_convert(boxes, "cxcywh", "xyxy"), (boxes[:, :2] <= 1).all(1)
    rows = torch.cat([corners.clamp(0, 1), wanted.logits[0].sigmoid()], 1)[is_inside]
    ours = torch.cat([found["boxes"][0], found["probabilities"][0]], 1)
    ours = ours[ours[:, 4:].any(1)]
    assert len(ours) == len(rows) >= 4
    assert torch.cdist(rows, ours).amin(1).max() < 2e-3
    assert found["map"].shape[2:] == (4, 4)


def test_boxes_that_overlap_move_to_their_mean_and_the_likelier_counts_more():
    boxes = torch.tensor([[[0, 0, 0.5, 0.5], [0, 0, 0.6, 0.5], [0.7, 0.7, 0.9, 0.9], [1, 1, 1, 1]]])
    wanted = boxes.clone()
    wanted[0, :2, 2] = 0.52
    torch.testing.assert_close(patches.voted(boxes, torch.tensor([[0.8, 0.4, 0.9, 0.5]])), wanted)


def test_labels_teach_a_detectors_head_a_class_that_it_does_not_know():
    torch.manual_seed(0)
    kinds, corners = torch.arange(200) % 2, torch.tensor([[0.1, 0.1, 0.5, 0.5], [0.6, 0.6, 0.9, 0.9]])
    hidden = torch.randn(200, 2, 8)
    hidden[:, 0, 0] += 8 * kinds - 4
    features = {"boxes": corners.expand(200, 2, 4), "hidden": hidden}
    features["probabilities"] = torch.tensor([[0.9], [0.01]]).expand(200, 2, 1)
    labels = torch.column_stack([kinds, corners[:1].expand(200, 4), torch.zeros(200)])[:, None]
    head = QueryHead(features, [[0], []])
    torch.testing.assert_close(head(features)[0, :, 4:], torch.tensor([[0.9, 0], [0.01, 0]]), atol=1e-4, rtol=0)
    head.fit(features, labels[:100])
    found = head(features)[100:, :, 4:]
    assert torch.equal(found[:, 0].argmax(1), kinds[100:])
    assert found[:, 1].max() < 0.5 < found[:, 0].amax(1).min()


def test_a_saved_segformer_teaches_by_name_and_can_be_fine_tuned(experiment, tmp_path):
    sizes = {"hidden_sizes": [8] * 4, "depths": [1] * 4, "num_attention_heads": [1] * 4, "decoder_hidden_size": 8}
    config = transformers.SegformerConfig(**sizes, **OWN, initializer_range=0.5)
    model = saved(tmp_path / "model", transformers.AutoModelForSemanticSegmentation, config)
    teacher = {"weights": tmp_path / "model"}
    network, _, _ = taught(experiment("masks", teacher=teacher, data={"descriptions": {"green": "lime"}}), tmp_path)
    with torch.no_grad():
        own = model(network.preprocess(network.probe())).logits.softmax(1)
        wanted = torch.stack([own[:, 1] + own[:, 3], own[:, 2], own[:, 0]], 1)
        torch.testing.assert_close(network(network.probe()).logits.softmax(1), wanted)
    network, own, _ = taught(experiment("masks", teacher=teacher | {"finetune": True}), tmp_path / "tuned")
    assert (network.shapes.classes, own.search.recipe.name) == (3, "segmentation")


@pytest.mark.parametrize("finetune", [True, "head"])
@pytest.mark.parametrize("kind", ["masks", "boxes"])
def test_a_saved_resnet_model_is_an_encoder(kind, finetune, experiment, tmp_path, monkeypatch):
    monkeypatch.setattr(patches, "_STEPS", 20)
    model = saved(tmp_path / "model", transformers.AutoModel, transformers.ResNetConfig(**RESNET))
    own = experiment(kind, teacher={"weights": tmp_path / "model", "finetune": finetune})
    network, own, _ = taught(own, tmp_path)
    is_kept = torch.equal(next(network.parameters()), next(model.parameters()))
    assert is_kept == isinstance(own.teachers[0], StoredTeacher) == (finetune == "head")


@pytest.mark.parametrize(("kind", "figure"), [("masks", "miou"), ("boxes", "map50")])
@pytest.mark.slow
def test_a_head_on_frozen_features_learns_and_its_outputs_are_stored_by_image(kind, figure, experiment, tmp_path):
    own = experiment(
        kind, teacher={"model": "scenes:colour_encoder", "finetune": "head"}, runtime={"precision": "bf16"}
    )
    (stored,) = prepare_teachers(own.teacher_specs, Workspace(cache=tmp_path)).stored
    task, held = own.setup.task, own.data.validation
    assert task.metrics.scores(StoredTeacher(stored).sample(own.data, task), torch.tensor(held.labels))[figure] > 70
    files = sorted(tmp_path.rglob("*.safetensors"))
    fewer = np.array(own.data.train.labels)
    fewer[4:] = UNLABELED
    own = replace(own, data=replace(own.data, train=replace(own.data.train, labels=fewer)))
    (other,) = prepare_teachers(own.teacher_specs, Workspace(cache=tmp_path)).stored
    assert files == sorted(tmp_path.rglob("*.safetensors")) != []
    assert not torch.equal(other.splits["train"].logits, stored.splits["train"].logits)


@pytest.mark.parametrize("kind", ["masks", "boxes"])
@pytest.mark.parametrize("pasting", [{}, {"mosaic": 0.5, "cutmix": 1}])
def test_stored_outputs_follow_the_views_as_labels_do(pasting, kind, experiment):
    own = experiment(kind)
    task, split = own.setup.task, own.data.train
    labels = torch.tensor(split.labels)
    if kind == "masks":
        logits = 9 * nn.functional.one_hot(labels.long()).movedim(-1, 1).float()
    else:
        logits = torch.cat([labels[..., 1:5].clamp(min=0), 0.3 * (labels[..., :1] == torch.arange(2))], 2)
    settings = AugmentSettings(resized_crop=0.7, flip=0.5, **pasting)
    views = Augmenter(split.images, len(split), settings, 0, torch.device("cpu"))(0, np.arange(len(split))[::-1].copy())
    found = task.teacher_outputs.for_views(
        Outputs(logits, torch.empty(0), (logits,) * (kind == "masks")), views, {"threshold": 0.2}
    )
    wanted = torch.as_tensor(task.labels.targets(split.labels, views, 3))
    guessed = task.teacher_outputs.pseudo_labels([found], [1])
    if kind == "masks":
        assert (guessed == wanted).float().mean() > 0.97 > (labels[views.indices] == wanted).float().mean()
        assert torch.equal(found.maps[0], found.logits)
    for ours, theirs in zip(guessed, wanted, strict=True) if kind == "boxes" else ():
        ours, theirs = (torch.tensor(sorted(x[x[:, 0] >= 0].tolist())) for x in (ours, theirs))
        torch.testing.assert_close(ours, theirs)


def test_the_teachers_boxes_teach_unlabelled_images_and_not_empty_ones(experiment):
    own = experiment("boxes", recipe={"sources": {"label-loss": 1, "pseudo-boxes": 1}})
    split, boxes = own.data.train, torch.tensor([[[0.2, 0.2, 0.8, 0.8, 0.9, 0]]])
    stored = StoredOutputs(
        {x.name: Outputs(boxes.expand(len(x), 1, 6), torch.empty(len(x), 0)) for x in (split, own.data.validation)},
        classes=2,
    )

    def loss(filler):
        labels = np.array(split.labels)
        labels[4:] = filler
        other = replace(
            own, data=replace(own.data, train=replace(split, labels=labels)), teachers=[StoredTeacher(stored)]
        )
        return train(other.students.job(other.search.recipe)).metrics["loss/pseudo-boxes"]

    assert loss(IGNORED) == 0 < loss(UNLABELED)


def test_half_of_each_batch_has_labels_however_few_they_are(experiment):
    own = experiment("masks", teacher={"model": "scenes:colour_encoder", "finetune": "head"}, train={"epochs": 9})
    labels = np.array(own.data.train.labels)
    labels[3:] = UNLABELED
    own = replace(own, data=replace(own.data, train=replace(own.data.train, labels=labels)))
    own = own.with_unrun_teachers([own.teacher_specs[0].network()])
    batches = Batches(own.students.dry_run(own.search.recipe))
    drawn = torch.stack([batch.indices for epoch in range(9) for _, _, batch, _ in batches.epoch(epoch)])
    assert ((drawn < 3).sum(1) == 2).all()
    assert drawn.unique().tolist() == list(range(len(labels)))


def test_a_torchvision_detector_gets_its_own_resizing_and_normalisation(experiment, tmp_path):
    torch.manual_seed(0)
    model = fcos(2).eval()
    model.transform.min_size, model.score_thresh = (160,), 0
    own = replace(experiment("boxes"), modules={0: model})
    network = own.teacher_specs[0].network().eval()
    assert (network.spec.size, network.spec.mean) == ((160, 160), (0.485, 0.456, 0.406))
    view = torch.rand(1, 3, 64, 64)
    with torch.no_grad():
        (wanted,), found = model(list(view)), network(view).logits[0]
    best = wanted["labels"].gt(0).int().argmax()
    assert (found[:, 4:] - wanted["scores"][best]).abs().min() < 1e-6


def test_a_coco_detector_teaches_some_of_its_classes(experiment, data, tmp_path):
    name, options = "ssdlite320_mobilenet_v3_large", {"weights_backbone": None, "num_classes": 91}
    torch.save((model := torchvision.models.get_model(name, **options).eval()).state_dict(), tmp_path / "coco.pth")
    teacher = {"model": f"torchvision:{name}", "weights": tmp_path / "coco.pth", "size": 96}
    with pytest.raises(StillroomError, match=r"no class named green.*teacher\.finetune"):
        experiment("boxes", teacher=teacher).teacher_specs[0].network()
    network, _, _ = taught(
        experiment("boxes", teacher=teacher, data={"descriptions": {"green": "bus", "red": "car"}}), tmp_path
    )
    with torch.no_grad():
        own = model.head(list(model.backbone(network.preprocess(network.probe())).values()))["cls_logits"].softmax(2)
        torch.testing.assert_close(network(network.probe()).logits[..., 4:], own[..., [6, 3]], atol=0, rtol=1e-4)


class Constant(nn.Module):
    def __init__(self, rows):
        super().__init__()
        rows = torch.tensor(rows)
        self.register_buffer("rows", rows.repeat(1, 2) if rows.shape[1] == 1 else rows.repeat(2, 1))

    def forward(self, images):
        return self.rows + 0 * images.mean((1, 2, 3))[:, None, None]


def write_onnx(module, path, size, names):
    with quiet():
        torch.onnx.export(module.eval(), (torch.rand(1, 3, *size),), path, dynamo=False)
    model = onnx.load(path)
    onnx.helper.set_model_props(model, {"names": repr(dict(enumerate(names)))})
    onnx.save(model, path)


@pytest.mark.parametrize(
    "rows",
    [
        [[32.0], [24], [32], [16], [0.8], [0], [0]],
        [[32.0, 24, 32, 16, 1, 0.8, 0, 0]],
        [[16.0, 16, 48, 32, 0.8, 0]],
        [[0.25, 0.25, 0.75, 0.5, 0.8, 0, 0]],
    ],
    ids=["YOLOv8", "YOLOv5", "YOLOv10", "Stillroom"],
)
def test_an_onnx_detector_is_read_in_its_layout(rows, experiment, tmp_path):
    write_onnx(Constant(rows), tmp_path / "best.onnx", (64, 64), ["red", "cat", "green"])
    network, own, _ = taught(experiment("boxes", teacher={"weights": tmp_path / "best.onnx"}), tmp_path)
    assert (own.search.recipe.name, network.spec.std) == ("pseudo-boxes", (1, 1, 1))
    found = Detection().teacher_outputs.pseudo_labels([own.teachers[0].outputs(own.data.train, 1)], [1])[0]
    torch.testing.assert_close(found[found[:, 0] >= 0], torch.tensor([[1, 0.25, 0.25, 0.75, 0.5, 0]]))


def test_an_onnx_segmenter_teaches(experiment, tmp_path):
    layer = nn.Conv2d(3, 3, 1)
    layer.load_state_dict(
        {
            "weight": torch.tensor([[9.0, 0, 0], [0, 9, 0], [0, 0, 0]])[..., None, None],
            "bias": torch.tensor([0.0, 0, 4.5]),
        }
    )
    write_onnx(nn.Sequential(layer, nn.Softmax(1)), tmp_path / "masks.onnx", (32, 64), ["red", "green", "background"])
    (tmp_path / "preprocessor_config.json").write_text(json.dumps({"do_normalize": False}))
    _, own, _ = taught(experiment("masks", teacher={"weights": tmp_path / "masks.onnx"}), tmp_path)
    task = own.setup.task
    outputs = own.teachers[0].sample(own.data, task)
    assert task.metrics.scores(outputs, torch.tensor(own.data.validation.labels))["miou"] > 85
