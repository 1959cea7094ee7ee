"""Where and in what precision the networks run."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from stillroom.core.compute.devices import choose_device, has_bf16
from stillroom.core.config.settings import RuntimeSettings
from stillroom.core.contracts.outputs import Outputs
from stillroom.core.data.augment import to_view
from stillroom.core.data.store import Images
from stillroom.core.networks.network import Network
from stillroom.core.networks.taps import evaluating

_INFERENCE_PIXELS = 128 * 32 * 32


@dataclass(frozen=True)
class Runtime:
    device: torch.device
    bf16: bool

    @classmethod
    def choose(cls, settings: RuntimeSettings) -> "Runtime":
        device = choose_device(settings.device)
        return cls(device, has_bf16(device) if settings.precision == "auto" else settings.precision == "bf16")

    def __str__(self) -> str:
        return f"{self.device.type} {'bf16' if self.bf16 else 'fp32'}"

    def autocast(self) -> torch.autocast:
        return torch.autocast(self.device.type, torch.bfloat16, enabled=self.bf16)

    def chunks(self, count: int, network: Network) -> Iterator[np.ndarray]:
        """The indices below `count`, in batches of a size that suits inference."""
        size = max(16, _INFERENCE_PIXELS // (network.spec.size[0] * network.spec.size[1]))
        size = min(size, 256) * (1 if self.device.type == "cpu" else 8)
        for start in range(0, count, size):
            yield np.arange(start, min(start + size, count))

    def infer(self, network: Network, images: Images, count: int, embeddings: bool = False) -> Outputs:
        """Logits, and perhaps embeddings, of the first `count` images. `network` must be tapped for those."""
        logits: list[Tensor] = []
        vectors = [torch.empty(0, device=self.device)]
        with evaluating(network), self.autocast():
            for indices in self.chunks(count, network):
                outputs = network(to_view(images[indices], self.device))
                logits.append(outputs.logits.float())
                if embeddings:
                    vectors.append(outputs.embedding.float())
        return Outputs(torch.cat(logits), torch.cat(vectors))
