"""3x3 convolutions of wide, small maps as matrix products, for CPUs that compute in fp32.

Winograd's F(4x4, 3x3) (Lavin and Gray 2016) takes a quarter of the multiplications, and agrees with the
direct result to about 1e-5 of its range. oneDNN has no such kernel. The transforms cost more than they save
on narrow layers and large maps, so those are left alone.
"""

from functools import cache
from typing import TypeGuard

import torch
from torch import Tensor, nn

_INPUT = (
    (4, 0, -5, 0, 1, 0),
    (0, -4, -4, 1, 1, 0),
    (0, 4, -4, -1, 1, 0),
    (0, -2, -1, 2, 1, 0),
    (0, 2, -1, -2, 1, 0),
    (0, 4, 0, -5, 0, 1),
)
_KERNEL_TIMES_24 = ((6, 0, 0), (-4, -4, -4), (-4, 4, -4), (1, 2, 4), (1, -2, 4), (0, 0, 24))
_OUTPUT = ((1, 1, 1, 1, 1, 0), (0, 1, -1, 2, -2, 0), (0, 1, 1, 4, 4, 0), (0, 1, -1, 8, -8, 1))

# The fewest input-times-output channels at which each side of a square map gains.
_LEAST_CHANNELS = {4: 64 * 128, 7: 256 * 256, 8: 128 * 256}
_LEAST_BATCH = 16


@cache
def _transforms(side: int) -> tuple[Tensor, Tensor, Tensor]:
    """Matrices for a whole map at once, with the padding and the tiling folded in."""
    tiles = -(-side // 4)
    into, back = torch.zeros(6, tiles, 4 * tiles + 2), torch.zeros(tiles, 4, 6, tiles)
    for tile in range(tiles):
        into[:, tile, 4 * tile : 4 * tile + 6] = torch.tensor(_INPUT)
        back[tile, :, :, tile] = torch.tensor(_OUTPUT)
    into, back, kernel = (
        into[..., 1 : side + 1],
        back.flatten(0, 1)[:side],
        torch.tensor(_KERNEL_TIMES_24) / 24,
    )
    return (
        torch.einsum("aiy,bjx->abijyx", into, into).reshape(-1, side * side),
        torch.kron(kernel, kernel),
        torch.einsum("yai,xbj->yxabij", back, back).reshape(side * side, -1),
    )


class FastConvolution:
    """Stands in for one layer's `forward`."""

    def __init__(self, layer: nn.Conv2d) -> None:
        self.layer = layer
        self._frozen: tuple[Tensor, Tensor] | None = None

    @staticmethod
    def suits(layer: nn.Module) -> TypeGuard[nn.Conv2d]:
        return (
            type(layer) is nn.Conv2d
            and "forward" not in vars(layer)
            and layer.kernel_size == (3, 3)
            and layer.stride == layer.dilation == layer.padding == (1, 1)
            and (layer.groups, layer.padding_mode) == (1, "zeros")
            and layer.in_channels * layer.out_channels >= min(_LEAST_CHANNELS.values())
        )

    def __call__(self, x: Tensor) -> Tensor:
        layer, side = self.layer, x.shape[-1]
        gains = layer.in_channels * layer.out_channels >= _LEAST_CHANNELS.get(side, float("inf"))
        plain = x.device.type == "cpu" and x.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
        plain = plain and not torch.compiler.is_exporting()
        if not (gains and plain and x.ndim == 4 and x.shape[2] == side and len(x) >= _LEAST_BATCH):
            return nn.Conv2d.forward(layer, x)
        into, kernel, back = _transforms(side)
        tiles = (into @ x.permute(2, 3, 0, 1).reshape(side * side, -1)).view(36, -1, layer.in_channels)
        maps = back @ torch.bmm(tiles, self._kernels(kernel)).view(back.shape[1], -1)
        maps = maps.view(side, side, len(x), -1).permute(2, 3, 0, 1)
        maps = maps.contiguous(memory_format=torch.channels_last if x.stride(1) == 1 else torch.contiguous_format)
        return maps if layer.bias is None else maps.add_(layer.bias[:, None, None])

    def _kernels(self, transform: Tensor) -> Tensor:
        """(36, inputs, outputs), made once for a frozen layer."""
        weight = self.layer.weight
        if self._frozen and torch.equal(self._frozen[0], weight):
            return self._frozen[1]
        kernels = (transform @ weight.permute(2, 3, 0, 1).reshape(9, -1)).view(36, *weight.shape[:2]).mT
        if not weight.requires_grad:
            kernels = kernels.contiguous()
            self._frozen = weight.clone(), kernels
        return kernels
