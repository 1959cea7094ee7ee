"""Runs a frozen transformer in int8 on a CPU, with each core taking whole images.

Cores that share each operation wait for one another hundreds of times an image, and two are hardly faster than one.
"""

import copy
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

from stillroom.core.models.network import Network
from stillroom.core.models.onnx_files import open_session
from stillroom.core.teacher.shards import Row

_ATTENTION = """
<ir_version: 8, opset_import: ["" : 17, "com.microsoft" : 1]>
attention (float[n, asking, width] q, float[n, asked, width] k, float[n, asked, width] v) => (float[n, asking, width] y)
{{ y = com.microsoft.MultiHeadAttention <num_heads = {heads}, scale = {scale:e}> (q, k, v) }}
"""


@cache
def _attention_session(heads: int, scale: float) -> Any:
    import onnx

    model = onnx.parser.parse_model(_ATTENTION.format(heads=heads, scale=scale))
    return open_session(model.SerializeToString(), threads=1, keeps_buffers=False)


def _attention(*inputs: Any, **options: Any) -> Tensor:
    """ONNX Runtime's, where every token sees every other."""
    is_plain = len(inputs) == 3 and not any(
        isinstance(x, Tensor) or x for name, x in options.items() if name != "scale"
    )
    if not (is_plain and all(x.ndim == 4 and x.shape == inputs[0].shape and x.dtype == torch.float32 for x in inputs)):
        return F.scaled_dot_product_attention(*inputs, **options)
    _, heads, _, width = inputs[0].shape
    feed = {name: x.transpose(1, 2).flatten(2).contiguous().numpy() for name, x in zip("qkv", inputs, strict=True)}
    (found,) = _attention_session(heads, options.get("scale") or width**-0.5).run(None, feed)
    return torch.from_numpy(found).unflatten(2, (heads, width)).transpose(1, 2)


class QuickKernels(TorchFunctionMode):
    """GELU's approximation takes four times as long as the function itself, and is never 0.001 from it."""

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is F.gelu and args:
            return func(args[0])
        return (_attention if func is F.scaled_dot_product_attention else func)(*args, **(kwargs or {}))


class Int8Encoder:
    def __init__(self, network: Network, layers: Mapping[str, nn.Module]) -> None:
        """`layers` stand in for those of `network.module` that have their names. `network` stays as it is."""
        self._network, self._layers = network, layers
        self._twins: list[Network] = []

    def _twin(self) -> Network:
        """It shares the weights. Whatever else a model keeps during a call must be a thread's own."""
        shared: dict[int, Any] = {id(parameter): parameter for parameter in self._network.parameters()}
        shared |= {id(self._network.module.get_submodule(name)): layer for name, layer in self._layers.items()}
        return copy.deepcopy(self._network, shared)

    def __call__(self, features: Callable[[Network, Tensor], Row], view: Tensor) -> Row:
        def run(twin: Network, part: Tensor) -> Row:
            with torch.no_grad(), QuickKernels():
                return features(twin, part)

        threads = torch.get_num_threads()
        parts = view.tensor_split(min(threads, len(view)))
        self._twins += [self._twin() for _ in parts[len(self._twins) :]]
        try:
            with ThreadPoolExecutor(len(parts), initializer=partial(torch.set_num_threads, 1)) as pool:
                found = list(pool.map(run, self._twins, parts))
        finally:
            torch.set_num_threads(threads)
        return {kind: torch.cat([each[kind] for each in found]) for kind in found[0]}
