"""MobileNetV2 at half width (Sandler et al. 2018), as the CIFAR distillation papers use it."""

from collections import OrderedDict

from torch import Tensor, nn

from stillroom.core.contracts.model import Model, ModelRequest
from stillroom.plugins.models.layers import conv, conv_bn_relu, he_initialized, pooled_head

# Expansion, channels, blocks and first stride.
_GROUPS = (
    (1, 8, 1, 1),
    (6, 12, 2, 1),
    (6, 16, 3, 2),
    (6, 32, 4, 2),
    (6, 48, 3, 1),
    (6, 80, 3, 2),
    (6, 160, 1, 1),
)


class Block(nn.Module):
    def __init__(self, inputs: int, outputs: int, stride: int, expansion: int) -> None:
        super().__init__()
        wide = inputs * expansion
        self.conv = conv_bn_relu(inputs, wide, 1) + conv_bn_relu(wide, wide, 3, stride, wide)
        self.conv.extend([conv(wide, outputs, 1), nn.BatchNorm2d(outputs)])
        self.is_residual = stride == 1 and inputs == outputs

    def forward(self, x: Tensor) -> Tensor:
        return x + self.conv(x) if self.is_residual else self.conv(x)


def build(request: ModelRequest) -> Model:
    groups, inputs = nn.Sequential(), 16
    for expansion, outputs, count, stride in _GROUPS:
        rest = [Block(outputs, outputs, 1, expansion) for _ in range(count - 1)]
        groups.append(nn.Sequential(Block(inputs, outputs, stride, expansion), *rest))
        inputs = outputs
    layers = OrderedDict[str, nn.Module](conv1=conv_bn_relu(request.channels, 16, 3, 2), blocks=groups)
    layers["conv2"] = conv_bn_relu(inputs, 1280, 1)
    layers |= pooled_head("classifier", nn.Sequential(nn.Linear(1280, request.classes)))
    return Model(he_initialized(nn.Sequential(layers), 0.01), maps=("blocks.1", "blocks.2", "blocks.4", "blocks.6"))
