"""Each target converts a tiny model, and its own runtime gives the answers that torch gives."""

import base64
import csv
import io
import json
import re
import runpy
import subprocess
import sys
from http.server import SimpleHTTPRequestHandler
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest
import torch
from browser import chromium, page, served  # noqa: F401
from exports import probabilities, tinted, write_export, write_framed, write_references
from PIL import Image
from scenes import scene, write_boxes
from torchvision.ops import batched_nms
from workshop import picture, write_photos

import stillroom
from stillroom._cli import main
from stillroom._specimens import cnn
from stillroom.core.data.transfer import to_view
from stillroom.core.export.adding import add_targets
from stillroom.core.export.exported_model import ExportedModel
from stillroom.core.export.opening import answer_alike

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("targets")]
NAMES = ("<b>blue</b>", "=1+1", 'красный, "ripe"')
NEGATIVE = (190, 190, 40)
WITH_SCRIPT = ["onnx", "openvino", "ncnn", "executorch", "litert"]
RUNNING = [*WITH_SCRIPT, "web"]


def require(target, registry):
    if missing := registry.get("exporters", target, "test")().missing():
        pytest.skip(f"{target} {missing}")


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return tmp_path_factory.mktemp("my model")


@pytest.fixture(scope="module")
def network(home, registry):
    write_photos(home / "photos", numbers=range(8), size=(24, 48))
    network = write_export(home / "export", registry, NAMES)
    write_references(home / "export", network, [tinted(NEGATIVE, number) for number in range(6)])
    return network


@pytest.fixture(scope="module")
def mixed(home):
    """An image of each class, then one like the negatives, and one that is like nothing the model has seen."""
    images = [*(picture(label, 500, (24, 48)) for label in range(3)), tinted(NEGATIVE, 9), tinted((250, 250, 250), 0)]
    (home / "mixed").mkdir()
    for number, pixels in enumerate(images):
        Image.fromarray(pixels).save(home / f"mixed/{number}.png")
    return sorted((home / "mixed").iterdir())


@pytest.fixture(scope="module")
def photo(home):
    return write_framed(home / "photo.png")


@pytest.fixture
def folder(target, home, network, registry):
    require(target, registry)
    if not (home / "export" / target).exists():
        assert add_targets(home / "export", [target], home / "photos", registry).failures == {}
    return home / "export" / target


@pytest.mark.parametrize("target", RUNNING)
def test_float_and_int8_answer_as_torch_does(target, folder, network, photo, registry):
    expected = probabilities(network, photo)
    assert expected.argmax() == 2
    assert 0.5 < expected[2] < 0.95
    for int8, tolerance in [(False, 2e-3), *[(True, 0.03)] * (target != "ncnn")]:
        (answer,) = stillroom.load(folder.parent, target, int8=int8).predict([photo])
        assert (answer.label, answer.probability) == (NAMES[2], pytest.approx(expected[2], abs=tolerance))
    assert answer_alike(*(ExportedModel(folder.parent, registry, name) for name in (target, None)))
    assert tuple((folder / "labels.txt").read_text("utf-8").splitlines()) == NAMES


@pytest.mark.parametrize("target", RUNNING)
def test_float_and_int8_abstain_as_the_export_does(target, folder, mixed, capsys, monkeypatch):
    for name, int8 in [(None, False), (target, False), *[(target, True)] * (target != "ncnn")]:
        answers = stillroom.load(folder.parent, name, int8=int8, abstain=True).predict(mixed)
        assert [answer.label for answer in answers] == [*NAMES, None, None]
    if target in WITH_SCRIPT:
        monkeypatch.setattr(sys, "argv", ["predict.py", "--abstain", *map(str, mixed)])
        runpy.run_path(str(folder / "predict.py"), run_name="__main__")
        rows = csv.DictReader(capsys.readouterr().out.splitlines())
        assert [bool(row["class"]) for row in rows] == [True, True, True, False, False]


@pytest.mark.parametrize("target", ["onnx", "openvino", "executorch", "litert", "coreml"])
def test_int8_is_about_a_third_of_the_size(target, home, network, registry, tmp_path):
    require(target, registry)
    write_export(tmp_path, registry, model="exports:wide", with_onnx=False)
    assert add_targets(tmp_path, [target], home / "photos", registry).failures == {}
    exporter = registry.get("exporters", target, "test")()
    small, whole = (exporter.size_mb(tmp_path / target / name) for name in (exporter.int8_file, exporter.file))
    assert small < (0.55 if target == "coreml" else 0.35) * whole  # Core ML's float file has 16 bits.


@pytest.mark.parametrize("target", WITH_SCRIPT)
def test_the_readmes_call_works(target, folder, network, photo, monkeypatch):
    (code,) = re.findall("```python\n(.*?)```", (folder / "README.md").read_text("utf-8"), re.S)
    monkeypatch.chdir(folder)
    exec(code.replace('"photo.jpg"', repr(str(photo))), found := {})
    np.testing.assert_allclose(found["output"], probabilities(network, photo), atol=3e-3)


@pytest.mark.parametrize("target", WITH_SCRIPT)
def test_the_script_prints_what_the_command_does(target, folder, home, capsys, monkeypatch):
    main(["predict", str(folder.parent), str(home / "photos"), "--target", target])
    expected = capsys.readouterr().out
    assert {row["class"] for row in csv.DictReader(expected.splitlines())} == {NAMES[0], "'=1+1", NAMES[2]}
    monkeypatch.setattr(sys, "argv", ["predict.py", str(home / "photos")])
    runpy.run_path(str(folder / "predict.py"), run_name="__main__")
    assert capsys.readouterr().out == expected


@pytest.mark.parametrize("target", ["onnx"])
def test_the_script_needs_only_its_runtime(folder, photo, tmp_path):
    for package in map(metadata.distribution, ("onnxruntime", "numpy", "pillow")):
        for name in {file.parts[0] for file in package.files} - {"..", "__pycache__"}:
            (tmp_path / name).symlink_to(package.locate_file(name))
    (tmp_path / "broken.jpg").write_text("not an image")
    command = [sys.executable, "-S", folder / "predict.py", "--int8", photo, tmp_path / "broken.jpg"]
    done = subprocess.run(command, env={"PYTHONPATH": str(tmp_path)}, capture_output=True, text=True)
    assert [row["class"] for row in csv.DictReader(done.stdout.splitlines())] == [NAMES[2]], done.stderr
    assert (done.returncode, done.stderr.startswith("error: Cannot read")) == (2, True)


@pytest.mark.parametrize("target", ["onnx", "openvino"])
@pytest.mark.parametrize("size", [(100, 60), (30, 200), (5, 10)])
def test_the_model_crops_and_scales_any_image_itself(target, size, folder, network, registry, tmp_path):
    Image.fromarray(np.random.default_rng(0).integers(256, size=(*size, 3), dtype=np.uint8)).save(tmp_path / "a.png")
    exporter = registry.get("exporters", target, "test")
    found, _ = exporter.load(folder / exporter.file, 1)(np.asarray(Image.open(tmp_path / "a.png")))
    np.testing.assert_allclose(found, probabilities(network, tmp_path / "a.png"), atol=1e-3)


@pytest.mark.parametrize("target", ["coreml"])
def test_core_ml_is_a_classifier_of_images_and_is_marked_as_not_run(folder):
    import coremltools

    for name in ("model.mlpackage", "model.int8.mlpackage"):
        spec = coremltools.utils.load_spec(str(folder / name))
        assert (spec.description.input[0].type.imageType.width, spec.description.predictedFeatureName) == (
            16,
            "classLabel",
        )
        assert tuple(json.loads(spec.description.metadata.userDefined["classes"])) == NAMES
        assert {output.name for output in spec.description.output} == {"classLabel", "classLabel_probs", "familiarity"}
        (block,) = spec.mlProgram.functions["main"].block_specializations.values()
        computed = {step.outputs[0].type.tensorType.dataType for step in block.operations if step.type == "conv"}
        assert computed == {coremltools.proto.MIL_pb2.FLOAT16}
    assert "were not run" in (folder / "README.md").read_text("utf-8")
    with pytest.raises(stillroom.StillroomError, match="cannot be run on this machine"):
        stillroom.load(folder.parent, "coreml")


def test_a_detector_is_written_for_core_ml_with_its_output_in_float32(registry, tmp_path):
    require("coreml", registry)
    import coremltools

    source, settings = write_boxes(tmp_path / "set", "voc"), {"export": {"targets": ["coreml"]}}
    result = stillroom.distill(None, cnn(3, 8, 2), source, recipe="labels-only", epochs=1, settings=settings)
    result.export(tmp_path / "export")
    (output,) = coremltools.utils.load_spec(str(tmp_path / "export/coreml/model.mlpackage")).description.output
    assert output.type.multiArrayType.dataType == coremltools.proto.FeatureTypes_pb2.ArrayFeatureType.FLOAT32


@pytest.mark.parametrize("target", ["web"])
def test_the_page_classifies_a_file_and_the_camera(folder, network, mixed, page, tmp_path, monkeypatch):  # noqa: F811
    def shown(source):
        page.locator("#status", has_text=source).wait_for(timeout=120_000)
        return page.locator("#verdict").inner_text(), page.locator(".label").all_text_contents()[:1]

    # As nginx does, the server has no type for .mjs.
    monkeypatch.setitem(SimpleHTTPRequestHandler.extensions_map, ".mjs", "application/octet-stream")
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    with served(folder) as address:
        page.goto(address)
        page.set_input_files("#file", mixed[2])
        assert shown("2.png") == ("", [NAMES[2]])
        probability = page.locator("meter").first.evaluate("x => x.value")
        assert probability == pytest.approx(probabilities(network, mixed[2])[2], abs=1e-3)
        for stranger in mixed[3:]:
            page.set_input_files("#file", stranger)
            assert shown(stranger.name) == ("None of these", [])
        page.check("#int8")
        Image.fromarray(picture(0, 0, (24, 48))).save(tmp_path / "blue.jpg", quality=100, subsampling=0)
        page.set_input_files("#file", tmp_path / "blue.jpg")
        assert shown("blue.jpg") == ("", [NAMES[0]])
        assert page.locator("canvas").is_visible()
        page.set_input_files("#file", folder / "labels.txt")
        assert (shown("did not work"), page.locator("canvas").is_visible()) == (("", []), False)
        page.click("#camera")
        assert shown("The camera") in (("", [NAMES[1]]), ("None of these", []))  # It shows a plain green screen.
        assert page.locator("canvas").is_visible()
        page.click("#camera")
    assert f"{address}/model.int8.onnx" in requests
    assert all(url.startswith(address) for url in requests)


def shown_rows(page, folder, file):  # noqa: F811
    """Each row of the page's list as its texts and its share, and the canvas's pixels."""
    with served(folder) as address:
        page.goto(address)
        page.set_input_files("#file", file)
        page.locator("#status", has_text=re.compile(f"{file}|did not work")).wait_for(timeout=120_000)
    assert page.locator("#status").inner_text() == file
    rows = [
        (row.locator(".label").inner_text().splitlines(), row.locator("meter").evaluate("x => x.value"))
        for row in page.locator("#answers li").all()
    ]
    content = base64.b64decode(page.locator("canvas").evaluate("x => x.toDataURL()").partition(",")[2])
    return rows, np.asarray(Image.open(io.BytesIO(content)).convert("RGB"))


def test_the_page_draws_the_boxes_that_predict_prints(page, registry, here, capsys):  # noqa: F811
    require("web", registry)
    settings = {"data": {"size": [64, 96]}, "student": {"size": 64}, "export": {"targets": ["web"]}}
    source = write_boxes(here / "set", "voc", 30)
    stillroom.distill(None, cnn(3, 8, 2), source, recipe="labels-only", epochs=15, settings=settings).export("export")
    card = json.loads(Path("export/web/support/card.json").read_text("utf-8"))
    card["decision"]["threshold"] = 0.1  # So that there are many boxes to suppress.
    Path("export/web/support/card.json").write_text(json.dumps(card))
    Image.fromarray(pixels := scene(100, (300, 410))[0]).save("scene.png")
    capsys.readouterr()
    main(["predict", "export", "scene.png", "--threshold", "0.1"])
    printed = list(csv.DictReader(capsys.readouterr().out.splitlines()))
    rows, drawn = shown_rows(page, here / "export/web", "scene.png")
    assert len(rows) == len(printed) > 2
    assert {box["class"] for box in printed} == {"green", "red"}
    for ((name, detail), probability), box in zip(rows, printed, strict=True):
        corners = [float(box[side]) for side in ("left", "top", "right", "bottom")]
        assert (name, probability) == (box["class"], pytest.approx(float(box["probability"]), abs=1e-3))
        assert [*map(float, re.findall(r"[\d.]+", detail))] == pytest.approx(corners, abs=0.21)
        left, top, right, bottom = np.minimum(corners, [409, 299] * 2).astype(int)
        assert (drawn != pixels).any(2)[[top, bottom], left:right].all()
        assert (drawn != pixels).any(2)[top:bottom, [left, right]].all()
    assert (drawn == pixels).all(2).mean() > 0.3


def test_the_page_draws_the_mask_that_predict_gives(page, registry, here):  # noqa: F811
    require("web", registry)
    names = ("background", NAMES[0])
    write_export(here / "export", registry, names, "segmentation", (32, 48), model="exports:segmenter", size=(32, 48))
    assert add_targets(here / "export", ["web"], None, registry).failures == {}
    Image.fromarray(pixels := scene(1, (32, 48))[0]).save("scene.png")
    (answer,) = stillroom.load("export").predict("scene.png")
    rows, drawn = shown_rows(page, here / "export/web", "scene.png")
    assert 0.05 < answer.mask.mean() < 0.95
    wanted = {name: (answer.mask == number).mean() for number, name in enumerate(names)}
    assert {name: share for (name,), share in rows} == pytest.approx(wanted, abs=2e-3)
    assert ((drawn != pixels).any(2) == answer.mask).mean() > 0.998


@pytest.mark.parametrize("target", ["onnx", "openvino", "executorch", "litert", "ncnn"])
@pytest.mark.parametrize(("task", "model"), [("segmentation", "exports:segmenter"), ("detection", "convnet")])
def test_masks_and_boxes(task, model, target, registry, here, capsys, monkeypatch):
    require(target, registry)
    network = write_export(here / "export", registry, ("a", "b"), task, (32, 32), False, model=model, size=32)
    assert add_targets(here / "export", [target], None, registry).failures == {}
    Image.fromarray(pixels := scene(1, (32, 32))[0]).save("scene.png")
    loaded, rules = stillroom.load("export", target), registry.task(task).answers
    logits = network.release()(network.preprocess(to_view(pixels[None], torch.device("cpu")))).detach().numpy()
    (expected,) = rules.decode(logits, {"classes": "ab", "sizes": [(32, 32)], "decision": network.info.decision})
    (answer,) = loaded.predict("scene.png")
    found = answer.mask if task == "segmentation" else answer.boxes
    assert len(np.unique(found) if task == "segmentation" else found) > 1
    assert rules.agreement(found, expected) > 0.99
    main(["predict", "export", "scene.png", "--target", target])
    table = capsys.readouterr().out
    monkeypatch.setattr(sys, "argv", ["predict.py", "scene.png"])
    runpy.run_path(f"export/{target}/predict.py", run_name="__main__")
    assert capsys.readouterr().out == table
    assert Path("masks/scene.png").exists() == (task == "segmentation")
    exporter = registry.get("exporters", target, "test")
    if task == "detection" and exporter.suppresses:
        (rows,) = exporter.load(Path("export", target, exporter.file), 1)(pixels)[:1]
        wanted = batched_nms(*candidates(logits[0], 0.05), 0.5)
        assert len(wanted) < (logits[0, :, 4:] >= 0.05).sum()
        kept = candidates(logits[0], 0.05)[1][wanted]
        np.testing.assert_allclose(np.sort(rows[:, 4:][rows[:, 4:] >= 0.05]), kept.sort().values, atol=1e-4)


def candidates(rows, least):
    """The corners, probabilities and classes of the likely boxes."""
    anchors, classes = torch.from_numpy(rows[:, 4:] >= least).nonzero().T
    return torch.from_numpy(rows)[anchors, :4], torch.from_numpy(rows)[anchors, 4 + classes], classes
