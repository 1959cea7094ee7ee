"""A frozen transformer's matrix products in int8, on a CPU, through ONNX Runtime.

Each token gets a range of its own, and each of a layer's outputs a scale for its weights. A few tokens of a transformer
are far larger than the rest, and so would spoil a shared range. Nothing is calibrated, and a token's result does not
depend on the others in its batch.
"""

from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from stillroom.core.compute.devices import int8_sums_saturate
from stillroom.core.models.onnx_files import open_session

_LEAST_WIDTH = 256
"""In a narrower layer, changing the type costs what int8 saves."""
_ROWS = 256
"""Tokens a call. So few stay in a core's cache."""
# With x = step * (q - zero), the product is step * (q @ weights) - step * zero * column sums + bias.
_GRAPH = """
<ir_version: 8, opset_import: ["" : 17, "com.microsoft" : 1]>
linear (float[rows, inputs] x) => (float[rows, outputs] y)
<float nought = {0}, float one = {1}, float tiny = {1e-20}, float levels = {255}, int64[1] axis = {1}> {
    least = ReduceMin <axes = [1], keepdims = 0> (x)
    most = ReduceMax <axes = [1], keepdims = 0> (x)
    low = Min (least, nought)
    high = Max (most, tiny)
    span = Sub (high, low)
    step = Div (span, levels)
    below = Div (low, step)
    above = Abs (below)
    zero = Round (above)
    zero_byte = Cast <to = 2> (zero)
    q = QuantizeLinear <axis = 0> (x, step, zero_byte)
    product = com.microsoft.MatMulIntegerToFloat (q, weights, one, scales)
    steps = Unsqueeze (step, axis)
    scaled = Mul (product, steps)
    offset = Mul (zero, step)
    offsets = Unsqueeze (offset, axis)
    ones = Pow (steps, nought)
    factors = Concat <axis = 1> (offsets, ones)
    y = Gemm (factors, corrections, scaled)
}
"""


class Int8Linear(nn.Module):
    """It keeps the float weights, for models that read them and for inputs that are not tokens, such as a head's."""

    def __init__(self, layer: nn.Linear) -> None:
        super().__init__()
        self.weight, self.bias = layer.weight, layer.bias

    @cached_property
    def _session(self) -> Any:
        import onnx

        weight = self.weight.detach().float()
        scales = weight.abs().amax(1).clamp(min=1e-20) / (63 if int8_sums_saturate() else 127)
        rounded = (weight / scales[:, None]).round()
        bias = torch.zeros(len(weight)) if self.bias is None else self.bias.detach().float()
        constants = {
            "weights": rounded.to(torch.int8).T.contiguous(),
            "scales": scales,
            "corrections": torch.stack([-rounded.sum(1) * scales, bias]),
        }
        model = onnx.parser.parse_model(_GRAPH)
        model.graph.initializer.extend(onnx.numpy_helper.from_array(x.numpy(), name) for name, x in constants.items())
        return open_session(model.SerializeToString(), threads=1, keeps_buffers=False)

    def forward(self, tokens: Tensor) -> Tensor:
        if tokens.ndim < 3:
            return F.linear(tokens, self.weight, self.bias)
        rows, session = tokens.detach().float().flatten(0, -2).numpy(), self._session
        found = torch.empty(len(rows), len(self.weight))

        def fill(start: int) -> None:
            part = slice(start, start + _ROWS)
            np.copyto(found.numpy()[part], session.run(None, {"x": rows[part]})[0])

        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            list(pool.map(fill, range(0, len(rows), _ROWS)))
        return found.unflatten(0, tokens.shape[:-1]).to(tokens.dtype)


def int8_layers(module: nn.Module) -> dict[str, nn.Module]:
    """By name, what can stand in for its wide linear layers, if those have most of its weights."""
    wide = {
        name: layer
        for name, layer in module.named_modules()
        if type(layer) is nn.Linear and min(layer.weight.shape) >= _LEAST_WIDTH
    }
    is_most = 2 * sum(layer.weight.numel() for layer in wide.values()) > sum(x.numel() for x in module.parameters())
    return {name: Int8Linear(layer) for name, layer in wide.items()} if is_most else {}


@contextmanager
def replaced(module: nn.Module, layers: Mapping[str, nn.Module]) -> Iterator[None]:
    own = {name: module.get_submodule(name) for name in layers}
    try:
        for name, layer in layers.items():
            module.set_submodule(name, layer)
        yield
    finally:
        for name, layer in own.items():
            module.set_submodule(name, layer)
