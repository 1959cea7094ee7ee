"""3x3 convolutions of wide, small maps as matrix products, for CPUs that compute in fp32.

Winograd's F(4x4, 3x3) (Lavin and Gray 2016) takes a quarter of the multiplications, and agrees with the
direct result to about 1e-5 of its range. oneDNN has no such kernel. The transforms cost more than they save
on narrow layers and large maps, so those are left alone.
"""

from functools import cache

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


def suits(layer: nn.Conv2d, x: Tensor) -> bool:
    return (
        layer.in_channels * layer.out_channels >= _LEAST_CHANNELS.get(x.shape[3], float("inf"))
        and type(layer) is nn.Conv2d
        and layer.kernel_size == (3, 3)
        and layer.stride == layer.dilation == layer.padding == (1, 1)
        and (layer.groups, layer.padding_mode) == (1, "zeros")
        and (x.device.type, x.dtype, x.shape[2]) == ("cpu", torch.float32, x.shape[3])
        and not (torch.is_autocast_enabled("cpu") or torch.compiler.is_exporting())
        and len(x) >= _LEAST_BATCH
    )


def convolution(layer: nn.Conv2d, x: Tensor) -> Tensor:
    side, weight = x.shape[3], layer.weight
    into, kernel, back = _transforms(side)
    kernels = (kernel @ weight.permute(2, 3, 0, 1).reshape(9, -1)).view(36, *weight.shape[:2]).mT
    tiles = (into @ x.permute(2, 3, 0, 1).reshape(side * side, -1)).view(36, -1, layer.in_channels)
    maps = back @ torch.bmm(tiles, kernels).view(back.shape[1], -1)
    maps = maps.view(side, side, len(x), -1).permute(2, 3, 0, 1)
    maps = maps.contiguous(memory_format=torch.channels_last if x.stride(1) == 1 else torch.contiguous_format)
    return maps if layer.bias is None else maps.add_(layer.bias[:, None, None])
