"""The three-stage CIFAR ResNet (He et al. 2016)."""

from collections import OrderedDict

from torch import Tensor, nn

from stillroom.core.contracts.model import Model, ModelRequest
from stillroom.plugins.models.layers import conv, he_initialized, pooled_head


class Block(nn.Module):
    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        self.conv1, self.bn1 = conv(inputs, outputs, 3, stride), nn.BatchNorm2d(outputs)
        self.conv2, self.bn2 = conv(outputs, outputs, 3), nn.BatchNorm2d(outputs)
        self.downsample = nn.Sequential()
        if stride > 1 or inputs != outputs:
            self.downsample.extend([conv(inputs, outputs, 1, stride), nn.BatchNorm2d(outputs)])

    def forward(self, x: Tensor) -> Tensor:
        return self.bn2(self.conv2(self.bn1(self.conv1(x)).relu_())).add_(self.downsample(x)).relu_()


def build(depth: int, widths: tuple[int, ...], request: ModelRequest) -> Model:
    layers = OrderedDict(conv1=conv(request.channels, widths[0], 3), bn1=nn.BatchNorm2d(widths[0]), relu=nn.ReLU(True))
    for stage, stride in enumerate((1, 2, 2), 1):
        first = Block(widths[stage - 1], widths[stage], stride)
        rest = [Block(widths[stage], widths[stage], 1) for _ in range((depth - 2) // 6 - 1)]
        layers[f"layer{stage}"] = nn.Sequential(first, *rest)
    layers |= pooled_head("fc", nn.Linear(widths[-1], request.classes))
    return Model(he_initialized(nn.Sequential(layers)), maps=("layer1", "layer2", "layer3"))
