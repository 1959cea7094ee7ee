"""Teachers that are only a file."""

import copy
import io
import json
import os
import zipfile

import onnx
import pytest
import torch
from networks import assembled, logits, reloaded
from onnx import helper, numpy_helper
from torch import nn

from stillroom import StillroomError
from stillroom.core.config.model_settings import TeacherSettings
from stillroom.core.contracts.outputs import Shapes
from stillroom.core.models.architecture import weights_files
from stillroom.core.models.weights import weights_digest

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.*", "ignore::torch.jit.TracerWarning")

WEIGHT = torch.tensor([[9.0, -3, 1], [-4, 8, 2], [0, -5, 7]])
READY = {"mean": 0, "std": 1}


def expected(count=3):
    """Each teacher here is a linear layer on an image's mean colour."""
    return torch.rand(count, 3, 32, 32, generator=torch.Generator().manual_seed(1)).mean((2, 3)) @ WEIGHT


class Colours(nn.Module):
    def __init__(self, end=nn.Identity, is_nhwc=False, batch=-1, classes=3):
        super().__init__()
        self.weight, self.end = nn.Parameter(WEIGHT[:, :classes].clone()), end()
        self.is_nhwc, self.batch = is_nhwc, batch

    def forward(self, images):
        return self.end(
            (images.mean((1, 2)) if self.is_nhwc else images.mean((2, 3))).view(self.batch, 3) @ self.weight
        )


def write_onnx(path, shape=("n", 3, 32, 32), end="Identity", kind=onnx.TensorProto.FLOAT, names=None, **saving):
    scale = 255 if kind == onnx.TensorProto.UINT8 else 1
    nodes = [
        helper.make_node("Cast", ["x"], ["floats"], to=onnx.TensorProto.FLOAT),
        helper.make_node("ReduceMean", ["floats"], ["colour"], axes=[1, 2] if shape[3] == 3 else [2, 3], keepdims=0),
        helper.make_node("MatMul", ["colour", "weight"], ["z"]),
        helper.make_node(end, ["z"], ["y"]),
    ]
    inputs = [helper.make_tensor_value_info("x", kind, shape)]
    outputs = [helper.make_tensor_value_info("y", onnx.TensorProto.FLOAT, [shape[0], 3])]
    graph = helper.make_graph(nodes, "g", inputs, outputs, [numpy_helper.from_array(WEIGHT.numpy() / scale, "weight")])
    model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 13)])
    helper.set_model_props(model, {"names": repr(dict(enumerate(names)))} if names else {})
    onnx.save(model, path, format="protobuf", **saving)


def traced(path, module, *shape):
    torch.jit.save(torch.jit.trace(module, torch.rand(shape)), path)


def exported(path, module, batch=2, free=None):
    program = torch.export.export(module, (torch.rand(batch, 3, 32, 32),), dynamic_shapes=free and ({0: free},))
    with path.open("wb") as file:
        torch.export.save(program, file)


def softmax():
    return nn.Softmax(1)


WRITERS = {
    "onnx": write_onnx,
    "onnx, one image, softmax": lambda path: write_onnx(path, (1, 3, 32, 32), "Softmax"),
    "onnx, NHWC, four images, sigmoid": lambda path: write_onnx(path, (4, 32, 32, 3), "Sigmoid"),
    "onnx, weights beside": lambda path: write_onnx(path, save_as_external_data=True, location="w", size_threshold=0),
    "script": lambda path: torch.jit.save(torch.jit.script(Colours()), path),
    "trace, sigmoid": lambda path: traced(path, Colours(nn.Sigmoid), 2, 3, 32, 32),
    "trace, NHWC, one image": lambda path: traced(path, Colours(is_nhwc=True, batch=1), 1, 32, 32, 3),
    "pt2, two images, softmax": lambda path: exported(path, Colours(softmax)),
    "pt2, up to four images": lambda path: exported(path, Colours(), free=torch.export.Dim("n", max=4)),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_program_gives_its_logits_at_any_batch_size_and_is_saved(kind, tmp_path):
    (path := tmp_path / "given" / "teacher.bin").parent.mkdir()
    WRITERS[kind](path)
    network = assembled(weights=path, **READY)
    for count in (1, 7):
        with torch.autocast("cpu", torch.bfloat16):
            found = logits(network, count)
        torch.testing.assert_close(found, expected(count), atol=1e-4, rtol=0)
    assert (network.shapes, network.footprint()[0]) == (Shapes(3, 0, ()), 9)
    again = reloaded(copy.deepcopy(network), tmp_path / "saved")
    assert weights_digest(again.module) == weights_digest(network.module)
    assert set(weights_files(TeacherSettings(weights=path))) == set(path.parent.iterdir())


def test_probabilities_from_torchscript_are_inverted(tmp_path):
    traced(tmp_path / "three.pt", Colours(softmax), 2, 3, 32, 32)
    torch.testing.assert_close(logits(assembled(weights=tmp_path / "three.pt", **READY)), expected().log_softmax(1))
    traced(tmp_path / "one.pt", Colours(nn.Sigmoid, classes=1), 2, 3, 32, 32)
    found = logits(assembled(names=("no", "yes"), weights=tmp_path / "one.pt", **READY))
    torch.testing.assert_close(found, nn.functional.pad(expected()[:, :1], (1, 0)))


def test_a_program_that_takes_bytes_needs_no_normalisation(tmp_path):
    write_onnx(tmp_path / "t.onnx", (1, 32, 32, 3), kind=onnx.TensorProto.UINT8)
    network = assembled(weights=tmp_path / "t.onnx")
    torch.testing.assert_close(logits(network), expected(), atol=2e-3, rtol=0)
    assert not network.info.guessed


def test_names_and_preprocessing_come_from_the_file_and_those_beside_it(tmp_path):
    write_onnx(path := tmp_path / "t.onnx", ("n", 3, "h", "w"), names=["cat", "dog", "ant"])
    assert assembled(names=("ant", "cat"), weights=path).info.guessed == ("size", "normalisation")
    processor = {"do_normalize": True, "image_mean": [0] * 3, "image_std": [0.5] * 3, "size": {"shortest_edge": 32}}
    (tmp_path / "preprocessor_config.json").write_text(json.dumps(processor))
    network = assembled(names=("ant", "cat"), weights=path, side=8)
    assert not network.info.guessed
    torch.testing.assert_close(logits(network), 2 * expected()[:, [2, 0]])
    again = reloaded(network, tmp_path / "saved", ("ant", "cat"))
    assert weights_digest(again.module) != weights_digest(assembled(names=("cat", "ant"), weights=path).module)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"size": 64}, "teacher.size: the file takes only 32x32"),
        ({"will_train": True, "finetune": True}, "cannot be trained"),
        ({"names": ("a", "b")}, "3 classes, but the data has 2. A model that can only be run cannot be fine-tuned"),
    ],
)
def test_what_a_program_cannot_do_is_explained(settings, message, tmp_path):
    write_onnx(tmp_path / "t.onnx")
    with pytest.raises(StillroomError, match=message):
        assembled(weights=tmp_path / "t.onnx", **settings)


def test_bad_programs_are_refused(tmp_path):
    write_onnx(cut := tmp_path / "cut.onnx")
    cut.write_bytes(cut.read_bytes()[:60])
    exported(tmp_path / "training.pt2", Colours(nn.Dropout))
    traced(tmp_path / "maps.pt", nn.Conv2d(3, 3, 1), 1, 3, 8, 8)
    for name, message in [("cut.onnx", "damaged"), ("training.pt2", "training mode"), ("maps.pt", "not a score")]:
        with pytest.raises(StillroomError, match=message):
            assembled(weights=tmp_path / name, size=32)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_no_pickle_inside_an_exported_program_runs(tmp_path):
    exported(tmp_path / "good.pt2", Colours())
    torch.save((Trap(tmp_path / "ran"),), trap := io.BytesIO())
    with zipfile.ZipFile(tmp_path / "good.pt2") as good, zipfile.ZipFile(tmp_path / "bad.pt2", "w") as bad:
        for name in good.namelist():
            bad.writestr(name, trap.getvalue() if "sample_inputs" in name else good.read(name))
    with pytest.raises(StillroomError, match="not plain tensors"):
        assembled(weights=tmp_path / "bad.pt2")
    assert not (tmp_path / "ran").exists()
