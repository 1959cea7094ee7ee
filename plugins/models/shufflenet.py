"""ShuffleNet with three groups (Zhang et al. 2018) and ShuffleNetV2 (Ma et al. 2018) for small images."""

from collections import OrderedDict

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from stillroom.core.contracts.model import Model, ModelRequest
from stillroom.plugins.models.layers import conv, pooled_head

_STEM = 24


def _shuffle(x: Tensor, groups: int) -> Tensor:
    return x.unflatten(1, (groups, -1)).transpose(1, 2).flatten(1, 2)


class _Numbered(nn.Module):
    """Convolutions named conv1, conv2 and so on, each followed by its BatchNorm."""

    def __init__(self, *convolutions: nn.Conv2d) -> None:
        super().__init__()
        for number, convolution in enumerate(convolutions, 1):
            self.add_module(f"conv{number}", convolution)
            self.add_module(f"bn{number}", nn.BatchNorm2d(convolution.out_channels))

    def unit(self, number: int, x: Tensor) -> Tensor:
        return getattr(self, f"bn{number}")(getattr(self, f"conv{number}")(x))


class BlockV1(_Numbered):
    def __init__(self, inputs: int, outputs: int) -> None:
        self.halves, self.groups = inputs != outputs, 1 if inputs == _STEM else 3
        made = outputs - inputs if self.halves else outputs
        narrow, groups = made // 4, self.groups
        super().__init__(
            conv(inputs, narrow, 1, 1, groups),
            conv(narrow, narrow, 3, 1 + self.halves, narrow),
            conv(narrow, made, 1, 1, 3),
        )

    def forward(self, x: Tensor) -> Tensor:
        made = self.unit(3, self.unit(2, _shuffle(self.unit(1, x).relu(), self.groups)).relu())
        return (torch.cat([made, F.avg_pool2d(x, 3, 2, 1)], 1) if self.halves else made + x).relu()


class BlockV2(_Numbered):
    def __init__(self, inputs: int, outputs: int) -> None:
        self.halves, half = inputs != outputs, outputs // 2
        left = [conv(inputs, inputs, 3, 2, inputs), conv(inputs, half, 1)] if self.halves else []
        entry = conv(inputs if self.halves else half, half, 1)
        super().__init__(*left, entry, conv(half, half, 3, 1 + self.halves, half), conv(half, half, 1))

    def forward(self, x: Tensor) -> Tensor:
        left, right = (self.unit(2, self.unit(1, x)).relu(), x) if self.halves else x.chunk(2, 1)
        first = 3 if self.halves else 1
        right = self.unit(first + 2, self.unit(first + 1, self.unit(first, right).relu())).relu()
        return _shuffle(torch.cat([left, right], 1), 2)


def _build(block: type[BlockV1 | BlockV2], widths: tuple[int, ...], last: int | None, request: ModelRequest) -> Model:
    layers = OrderedDict(conv1=conv(request.channels, _STEM, 1), bn1=nn.BatchNorm2d(_STEM), relu=nn.ReLU(True))
    inputs = _STEM
    for stage, (outputs, count) in enumerate(zip(widths, (3, 7, 3), strict=True), 1):
        layers[f"layer{stage}"] = nn.Sequential(
            block(inputs, outputs), *(block(outputs, outputs) for _ in range(count))
        )
        inputs = outputs
    if last:
        layers |= {"conv2": conv(inputs, last, 1), "bn2": nn.BatchNorm2d(last), "relu2": nn.ReLU(True)}
    layers |= pooled_head("linear", nn.Linear(last or inputs, request.classes))
    return Model(nn.Sequential(layers), maps=("layer1", "layer2", "layer3"))


def build_v1(request: ModelRequest) -> Model:
    return _build(BlockV1, (240, 480, 960), None, request)


def build_v2(request: ModelRequest) -> Model:
    return _build(BlockV2, (116, 232, 464), 1024, request)
