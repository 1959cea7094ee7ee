"""A network as ONNX, from normalised images to logits, in float and in int8. Several targets start from these."""

from pathlib import Path
from typing import Any

import numpy as np

from stillroom.core.compute.devices import int8_sums_saturate
from stillroom.core.contracts.exporter import Exporter, ExportRequest
from stillroom.core.errors import StillroomError
from stillroom.core.export.formats import program_of
from stillroom.core.models.onnx_export import onnx_model
from stillroom.core.models.onnx_files import final_nodes, in_int8

_WEIGHTED = ("Conv", "Gemm", "MatMul")
_POOLS = ("MaxPool", "AveragePool", "GlobalAveragePool")
_QUANTIZED = (*_WEIGHTED, *_POOLS, "Relu", "Clip", "Add", "Mul", "Sigmoid", "Concat")
_BATCH = 8


def float_onnx(request: ExportRequest, written: Path | None = None) -> bytes:
    """`written` is a file that holds it already."""

    def convert() -> bytes:
        output = getattr(request.network, "output_name", "logits")
        return onnx_model(program_of(request.network, request.inputs), "images", output).SerializeToString()

    return request.shared("onnx", written.read_bytes if written else convert)


def int8_onnx(request: ExportRequest, float_share: float) -> tuple[bytes, int]:
    """The model, and how many layers with weights it has. Those that compute in float store their weights in int8."""
    return request.shared(("int8 onnx", float_share), lambda: _int8(request, float_share))


class StandardOnnx(Exporter):
    """For `model.int8.onnx`, which has the inputs and outputs of `model.onnx`."""

    file, int8_file, float_shares = "model.onnx", "model.int8.onnx", (0, 1 / 6, 1 / 3, 1)

    def write_int8(self, request: ExportRequest, path: Path, float_share: float) -> int:
        content, layers = int8_onnx(request, float_share)
        self.write_network(content, request, path)
        return layers

    def write_network(self, content: bytes, request: ExportRequest, path: Path) -> None:
        """Write the ONNX network `content`, in float or int8, with whatever this exporter puts around it."""
        path.write_bytes(content)

    def weight_steps(self) -> int:
        return 64 if int8_sums_saturate() else 127


def _int8(request: ExportRequest, float_share: float) -> tuple[bytes, int]:
    import onnx

    model = onnx.load_from_string(content := float_onnx(request))
    nodes = model.graph.node
    places = [place for place, node in enumerate(nodes) if node.op_type in _WEIGHTED]
    if not places:
        raise StillroomError("The model has no convolution or matrix product to turn into int8.")
    if float_share < 1:
        count = int(float_share * len(places))
        in_float = [node.name for node in nodes[: places[count] if count else 0]]
        if len(model.graph.output[0].type.tensor_type.shape.dim) > 2:
            in_float += final_nodes(model.graph)
        feeds = ({"images": batch.contiguous().numpy()} for batch in request.inputs.split(_BATCH))
        model = onnx.load_from_string(in_int8(content, feeds, _QUANTIZED, in_float, int8_sums_saturate()))
    _store_in_int8(model.graph)
    return model.SerializeToString(), len(places)


def _store_in_int8(graph: Any) -> None:
    """Round the weights that are still floats. A runtime folds the cast and the product once, as it loads the file."""
    from onnx import TensorProto, helper, numpy_helper

    readers = {node.input[1]: node for node in graph.node if node.op_type in _WEIGHTED}
    for tensor in [*graph.initializer]:
        if tensor.name not in readers or tensor.data_type != TensorProto.FLOAT or len(tensor.dims) < 2:
            continue
        name, weight, reader = tensor.name, numpy_helper.to_array(tensor), readers[tensor.name]
        has_outputs_first = reader.op_type == "Conv" or any(x.name == "transB" and x.i for x in reader.attribute)
        axes = tuple(range(1, weight.ndim) if has_outputs_first else range(weight.ndim - 1))
        step = np.maximum(np.abs(weight).max(axes, keepdims=True), 1e-12) / np.float32(127)
        tensor.CopyFrom(numpy_helper.from_array((weight / step).round().astype(np.int8), f"{name}/int8"))
        graph.initializer.append(numpy_helper.from_array(step.astype(np.float32), f"{name}/step"))
        graph.node.insert(0, helper.make_node("Mul", [f"{name}/steps", f"{name}/step"], [name]))
        graph.node.insert(0, helper.make_node("Cast", [f"{name}/int8"], [f"{name}/steps"], to=TensorProto.FLOAT))
