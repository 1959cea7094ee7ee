"""An int8 copy of an ONNX file, with its most sensitive layers left in float if it would otherwise lose too much."""

import copy
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from stillroom.core.compute.devices import int8_sums_saturate
from stillroom.core.errors import StillroomError
from stillroom.core.files import atomic
from stillroom.core.models.onnx_files import final_nodes, in_int8, onnx_logits

LARGEST_LOSS = 1.0
"""Points on validation."""
LARGEST_DISTANCE = 0.05
"""A few hundred validation images can hide a loss of two points, but not logits that have moved."""

_WEIGHTED = ("Conv", "Gemm", "MatMul")
_FUSED = ("Relu", "Clip")
_QUANTIZED = (*_WEIGHTED, *_FUSED, "Add", "Mul", "Sigmoid", "Concat", "MaxPool", "AveragePool", "GlobalAveragePool")
_CALIBRATION_IMAGES, _BATCH = 256, 8
_PROBE_PIXELS = 32 * 96 * 96
_RECOVERIES = 4


@dataclass(frozen=True)
class Quantized:
    float_score: float
    first_score: float
    """On validation, with every layer in int8."""
    score: float
    distance: float
    """Of the written file's logits from the float file's. See `distance`."""
    layers: int
    """Convolutions and matrix products."""
    float_layers: int

    @property
    def is_close(self) -> bool:
        return self.float_score - self.score <= LARGEST_LOSS and self.distance <= LARGEST_DISTANCE


def distance(found: Tensor, wanted: Tensor) -> float:
    """The root mean square error, as a share of the spread of `wanted` about each output's own mean."""
    spread = (wanted - wanted.mean(0)).norm()
    return ((found - wanted).norm() / (spread if spread > 0 else wanted.norm().clamp_min(1e-12))).item()


def quantize(
    source: Path,
    target: Path,
    calibration: Tensor,
    validation: Callable[[], Iterable[Tensor]],
    score: Callable[[Tensor], float],
) -> Quantized:
    """Write `target`. If no attempt comes close to `source`, it is the nearest, and `is_close` is false.

    `calibration` is a few hundred training images in random order, and `validation()` gives batches, both as the model
    takes them. `score` turns the logits of all those batches into a percentage.
    """
    import onnx

    model, calibration = onnx.load(source), calibration[:_CALIBRATION_IMAGES].float().cpu()
    weighted = {node.name for node in model.graph.node if node.op_type in _WEIGHTED}
    if not weighted:
        raise StillroomError(f"{source.name} has no convolution or matrix product to turn into int8.")
    wanted = onnx_logits(source, validation())
    float_score = score(wanted)
    final = final_nodes(model.graph) if wanted.ndim > 2 else []
    attempts: list[tuple[Quantized, bytes]] = []

    def attempt(in_float: Collection[str]) -> Quantized:
        try:
            content = _int8(source, model.graph.input[0].name, calibration, {*in_float, *final})
            found = onnx_logits(content, validation())
        except OSError:
            raise
        except Exception as error:  # The quantizer fails in many ways on unusual graphs.
            raise StillroomError(f"ONNX Runtime cannot make an int8 form of {source.name}: {error!s:.300}") from None
        figure = score(found)
        first = attempts[0][0].score if attempts else figure
        counts = len(weighted), len(weighted.intersection(in_float))
        attempts.append((Quantized(float_score, first, figure, distance(found, wanted), *counts), content))
        return attempts[-1][0]

    if not (result := attempt(())).is_close:
        errors = _errors(model, onnx.load_from_string(attempts[0][1]), calibration)
        in_float: set[str] = set()
        for _ in range(_RECOVERIES):
            # Squared errors add up. Take off as much as seems needed, and at least half.
            allowed = sum(errors.values()) * min(0.5, 0.8 * (LARGEST_DISTANCE / max(result.distance, 1e-12)) ** 2)
            wider = set(in_float)
            while errors and sum(errors.values()) > allowed:
                worst = max(errors, key=errors.__getitem__)
                del errors[worst]
                if not weighted <= (more := wider | set(_neighbours(model, worst))):
                    wider = more
            if wider == in_float or (result := attempt(in_float := wider)).is_close:
                break
    result, content = min(attempts, key=lambda pair: (not pair[0].is_close, pair[0].distance))
    with atomic(target) as scratch:
        scratch.write_bytes(content)
    return result


def _int8(source: Path, input_name: str, calibration: Tensor, in_float: Collection[str]) -> bytes:
    feeds = ({input_name: batch.contiguous().numpy()} for batch in calibration.split(_BATCH))
    return in_int8(source.read_bytes(), feeds, _QUANTIZED, in_float, int8_sums_saturate())


def _errors(model: Any, quantized: Any, calibration: Tensor) -> dict[str, float]:
    """For each weight and each tensor between layers, the squared distance of the logits when it alone is rounded."""
    from onnx import helper

    images = [calibration[: max(4, _PROBE_PIXELS // calibration.shape[2:].numel())]]
    wanted = onnx_logits(model.SerializeToString(), images)
    constants = {tensor.name: tensor for tensor in quantized.graph.initializer}
    errors = {}
    for name, steps, axis in _roundings(model, quantized):
        probe = copy.deepcopy(model)
        readers = [place for place, node in enumerate(probe.graph.node) if name in node.input]
        if not readers:
            continue
        for node in (probe.graph.node[place] for place in readers):
            node.input[:] = [f"{name}/rounded" if given == name else given for given in node.input]
        probe.graph.initializer.extend(constants[step] for step in steps)
        for node in (
            # Without a step between them, ONNX Runtime would take the pair as leave to quantize the next layer.
            helper.make_node("Max", [f"{name}/back"] * 2, [f"{name}/rounded"]),
            helper.make_node("DequantizeLinear", [f"{name}/int8", *steps], [f"{name}/back"], axis=axis),
            helper.make_node("QuantizeLinear", [name, *steps], [f"{name}/int8"], axis=axis),
        ):
            probe.graph.node.insert(readers[0], node)
        errors[name] = distance(onnx_logits(probe.SerializeToString(), images), wanted) ** 2
    return errors


def _roundings(model: Any, quantized: Any) -> Iterator[tuple[str, list[str], int]]:
    """Each tensor of `model` that `quantized` rounds, the names of its scale and zero point, and their axis."""
    weights = {f"{tensor.name}_quantized": tensor.name for tensor in model.graph.initializer if len(tensor.dims) > 1}
    for node in quantized.graph.node:
        if node.op_type == "QuantizeLinear" or (node.op_type == "DequantizeLinear" and node.input[0] in weights):
            name, *steps = node.input
            yield weights.get(name, name), steps, next((item.i for item in node.attribute if item.name == "axis"), 1)


def _neighbours(model: Any, tensor: str) -> Iterator[str]:
    """The nodes that must stay in float for `tensor` to: those that make it and those that read it."""
    for node in model.graph.node:
        if tensor in node.input or tensor in node.output:
            yield node.name
        if tensor in node.output and node.op_type in _FUSED:
            yield from (maker.name for maker in model.graph.node if node.input[0] in maker.output)
