"""A teacher's logits and embeddings from an int8 copy of it, run by ONNX Runtime."""

import logging
import tempfile
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode

from stillroom.core.compute.devices import cpu_has
from stillroom.core.compute.runtime import Runtime
from stillroom.core.compute.seeds import seeded
from stillroom.core.config.settings import RuntimeSettings
from stillroom.core.contracts.outputs import Outputs
from stillroom.core.data.augment import to_view
from stillroom.core.data.store import Data
from stillroom.core.networks.exporters import quiet
from stillroom.core.networks.network import Network

log = logging.getLogger(__name__)

LEAST_FLOPS_AN_EPOCH = 1e12
"""Making the copy takes about as long as this much arithmetic does."""
_LEAST_SHARE_IN_CONVOLUTIONS = 0.9
_SAMPLED_IMAGES = 128
_LARGEST_ERROR = 0.1


def is_allowed(settings: RuntimeSettings) -> bool:
    if Runtime.choose(settings).device.type != "cpu":
        return False
    if settings.teacher_int8 != "auto":
        return settings.teacher_int8 == "on"
    # Without VNNI int8 is no faster than fp32, and with AMX bf16 is fast already.
    return settings.precision == "auto" and cpu_has("avx512_vnni") and not cpu_has("amx_tile")


def flops_sped_up(network: Network) -> int:
    """For one image, or 0 unless it is nearly all dense convolutions.

    They are counted and not timed, so that a resumed run decides as the first did.
    """
    if any(layer.groups > 1 for layer in network.modules() if isinstance(layer, nn.Conv2d)):
        return 0
    with FlopCounterMode(display=False) as counter, torch.no_grad():
        network(network.probe()[:1])
    flops = counter.get_flop_counts().get("Global", {}).get(torch.ops.aten.convolution, 0)
    return flops if flops >= _LEAST_SHARE_IN_CONVOLUTIONS * counter.get_total_flops() else 0


class Int8Network:
    def __init__(self, network: Network, views: list[Tensor]) -> None:
        """`views` set the range of each layer's values."""
        import onnxruntime
        from onnxruntime.quantization import QuantType, quantize_static

        feeds = ({"view": view.contiguous().numpy()} for view in views)
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 3
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")  # The student needs the cores.
        with tempfile.TemporaryDirectory() as folder, network.tapped():
            plain, small = Path(folder, "fp32.onnx"), Path(folder, "int8.onnx")
            torch.onnx.export(
                _Flat(network).eval(),
                (torch.cat([views[0][:1]] * 2).contiguous(),),
                plain,
                input_names=["view"],
                dynamic_shapes=({0: torch.export.Dim("batch", min=1)},),
                verbose=False,
            )
            quantize_static(
                plain,
                small,
                SimpleNamespace(get_next=lambda: next(feeds, None)),
                op_types_to_quantize=["Conv", "Add", "Relu", "Clip", "MaxPool"],
                per_channel=True,
                activation_type=QuantType.QUInt8,
            )
            self._session: Any = onnxruntime.InferenceSession(small, options, providers=["CPUExecutionProvider"])

    def __call__(self, view: Tensor) -> Outputs:
        logits, embedding = self._session.run(None, {"view": view.contiguous().numpy()})
        return Outputs(torch.from_numpy(logits), torch.from_numpy(embedding))


class _Flat(nn.Module):
    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network

    def forward(self, view: Tensor) -> tuple[Tensor, Tensor]:
        outputs = self.network(view)
        return outputs.logits, outputs.embedding


def faithful_copy(network: Network, data: Data, runtime: Runtime) -> Int8Network | None:
    """None for a network that cannot be converted, or whose logits int8 would change too much."""

    def sample(images: Any) -> Iterator[Tensor]:
        chunks = runtime.chunks(min(images.shape[0], _SAMPLED_IMAGES), network)
        return (to_view(images[indices], runtime.device) for indices in chunks)

    try:
        with quiet(), seeded("int8"):
            copy = Int8Network(network, [*sample(data.validation.images)])
            found = torch.cat([copy(view).logits for view in sample(data.train.images)])
    except Exception as error:  # Exporters fail in many ways on unusual models.
        log.warning("%s: it stays in %s, since it has no int8 form: %.200s", network.where, runtime, error)
        return None
    wanted = runtime.infer(network, data.train.images, len(found)).logits
    gap = ((found - wanted).std(1).mean() / wanted.std(1).mean()).item()
    if not gap <= _LARGEST_ERROR:
        log.warning("%s: it stays in %s, since int8 moves its logits by %.0f%%.", network.where, runtime, 100 * gap)
        return None
    log.info("%s: it runs in int8, which moves its logits by %.1f%%.", network.where, 100 * gap)
    return copy
