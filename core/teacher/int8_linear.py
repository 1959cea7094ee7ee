"""A frozen transformer's matrix products in int8, on a CPU, through ONNX Runtime.

Each token gets a range of its own, and each of a layer's outputs a scale for its weights. A few tokens of a transformer
are far larger than the rest, and so would spoil a shared range. Nothing is calibrated, and a token's result does not
depend on the others in its batch.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from stillroom.core.compute.devices import int8_sums_saturate
from stillroom.core.models.onnx_files import open_session

_LEAST_WIDTH = 256
"""In a narrower layer, changing the type costs what int8 saves."""
# With x = step * (q - zero), the result is step * (q @ weights - zero * column sums) + bias.
_GRAPH = """
<ir_version: 8, opset_import: ["" : 17, "com.microsoft" : 1]>
linear (float[rows, inputs] x) => (float[rows, outputs] product, float[rows] step, float[rows] zero)
<float nought = {0}, float one = {1}, float tiny = {1e-20}, float levels = {255}> {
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
}
"""


class Int8Linear(nn.Module):
    """It keeps the float weights, for models that read them and for inputs that are not tokens, such as a head's.

    A call uses one core, and several threads may call it at once.
    """

    def __init__(self, layer: nn.Linear) -> None:
        import onnx

        super().__init__()
        self.weight, self.bias = layer.weight, layer.bias
        weight = self.weight.detach().float()
        scales = weight.abs().amax(1).clamp(min=1e-20) / (63 if int8_sums_saturate() else 127)
        rounded = (weight / scales[:, None]).round_()
        self._sums = rounded.sum(1) * scales
        self._shift = torch.zeros(len(weight)) if self.bias is None else self.bias.detach().float()
        constants = {"weights": rounded.to(torch.int8).T.contiguous(), "scales": scales}
        model = onnx.parser.parse_model(_GRAPH)
        model.graph.initializer.extend(onnx.numpy_helper.from_array(x.numpy(), name) for name, x in constants.items())
        self._session = open_session(model.SerializeToString(), threads=1, keeps_buffers=False)

    def forward(self, tokens: Tensor) -> Tensor:
        if tokens.ndim < 3:
            return F.linear(tokens, self.weight, self.bias)
        rows = tokens.detach().float().flatten(0, -2).contiguous().numpy()
        found, step, zero = map(torch.from_numpy, self._session.run(None, {"x": rows}))
        found.addcmul_(zero[:, None], self._sums, value=-1)
        torch.addcmul(self._shift, found, step[:, None], out=found)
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
