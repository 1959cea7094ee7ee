"""3x3 convolutions of wide, small maps as matrix products, for CPUs that compute in fp32.

Winograd's F(4x4, 3x3) (Lavin and Gray 2016) takes a quarter of the multiplications, and agrees with the
direct result to about 1e-5 of its range. Neither oneDNN nor ONNX Runtime has such a kernel. The transforms cost more
than they save on narrow layers and large maps, so those are left alone.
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

_LEAST_WIDTH, _WIDTH_FOR_EACH_ROW = 64, 4
"""The geometric mean of a layer's input and output channels must reach both."""
_LEAST_FILL = 0.55
"""The share of the tiles' pixels that lie in the map."""
_LEAST_TILES, _LEAST_TILES_IF_PACKED = 64, 8
"""In a batch. Transformed kernels are four times the size of the weights, and few tiles do not repay making them."""


@cache
def _transforms(side: int) -> tuple[Tensor, Tensor]:
    """Into the tiles and back, for a whole row or column at once, with the padding folded in."""
    tiles = -(-side // 4)
    into, back = torch.zeros(6, tiles, 4 * tiles + 2), torch.zeros(tiles, 4, 6, tiles)
    for tile in range(tiles):
        into[:, tile, 4 * tile : 4 * tile + 6] = torch.tensor(_INPUT)
        back[tile, :, :, tile] = torch.tensor(_OUTPUT)
    return into[..., 1 : side + 1].reshape(-1, side), back.flatten(0, 1)[:side].flatten(1)


def _kernels(weight: Tensor) -> Tensor:
    """(36, inputs, outputs)."""
    rows = torch.tensor(_KERNEL_TIMES_24) / 24
    return (torch.kron(rows, rows) @ weight.permute(2, 3, 0, 1).reshape(9, -1)).view(36, *weight.shape[:2]).mT


def _is_wide_and_plain(layer: nn.Module) -> bool:
    return (
        type(layer) is nn.Conv2d
        and layer.in_channels * layer.out_channels >= _LEAST_WIDTH**2
        and layer.kernel_size == (3, 3)
        and layer.stride == layer.dilation == layer.padding == (1, 1)
        and (layer.groups, layer.padding_mode) == (1, "zeros")
    )


def _gains(layer: nn.Conv2d, x: Tensor, least_tiles: int) -> bool:
    count, _, height, width = map(int, x.shape)
    tiles = -(-height // 4) * -(-width // 4)
    return (
        layer.in_channels * layer.out_channels >= (_WIDTH_FOR_EACH_ROW * max(height, width)) ** 2
        and height * width >= _LEAST_FILL * 16 * tiles
        and count * tiles >= least_tiles
    )


def suits(layer: nn.Conv2d, x: Tensor) -> bool:
    return _is_wide_and_plain(layer) and _gains(layer, x, _LEAST_TILES)


def _convolved(x: Tensor, kernels: Tensor, bias: Tensor | None) -> Tensor:
    """Gives (height, width, images, channels)."""
    count, channels, height, width = map(int, x.shape)
    down, up, across, back = (matrix.to(x.device) for side in (height, width) for matrix in _transforms(side))
    rows, columns = -(-height // 4), -(-width // 4)
    tiles = across @ (down @ x.permute(2, 3, 0, 1).reshape(height, -1)).view(6 * rows, width, -1)
    tiles = tiles.view(6, rows, 6, -1).transpose(1, 2).reshape(36, -1, channels) @ kernels
    tiles = tiles.view(6, 6, rows, -1).transpose(1, 2).reshape(6 * rows, 6 * columns, -1)
    maps = (up @ (back @ tiles).view(6 * rows, -1)).view(height, width, count, -1)
    return maps if bias is None else maps + bias


def convolution(layer: nn.Conv2d, x: Tensor) -> Tensor:
    maps = _convolved(x, _kernels(layer.weight), layer.bias).permute(2, 3, 0, 1)
    return maps.contiguous(memory_format=torch.channels_last if x.stride(1) == 1 else torch.contiguous_format)


class _Packed(nn.Conv2d):
    kernels: Tensor

    def __init__(self, layer: nn.Conv2d) -> None:
        super().__init__(layer.in_channels, layer.out_channels, 3, padding=1, device="meta")
        self.weight, self.bias = layer.weight, layer.bias
        self.register_buffer("kernels", _kernels(layer.weight.detach()).contiguous())

    def forward(self, input: Tensor) -> Tensor:
        if not _gains(self, input, _LEAST_TILES_IF_PACKED):
            return super().forward(input)
        return _convolved(input, self.kernels, self.bias).permute(2, 3, 0, 1).contiguous()


def pack(module: nn.Module) -> bool:
    """Transform the kernels of a module that will never train again, and say whether it has any that suit."""
    layers = {name: x for name, x in module.named_modules() if isinstance(x, nn.Conv2d) and _is_wide_and_plain(x)}
    for name, layer in layers.items():
        module.set_submodule(name, _Packed(layer))
    return bool(layers)
