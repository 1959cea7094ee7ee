"""Wide residual networks (Zagoruyko and Komodakis 2016)."""

from collections import OrderedDict

from torch import Tensor, nn

from stillroom.core.contracts.model import Model, ModelRequest
from stillroom.plugins.models.layers import conv, he_initialized, pooled_head


class Block(nn.Module):
    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        self.bn1, self.conv1 = nn.BatchNorm2d(inputs), conv(inputs, outputs, 3, stride)
        self.bn2, self.conv2 = nn.BatchNorm2d(outputs), conv(outputs, outputs, 3)
        self.convShortcut = conv(inputs, outputs, 1, stride) if inputs != outputs else None

    def forward(self, x: Tensor) -> Tensor:
        active = self.bn1(x).relu_()
        residual = self.conv2(self.bn2(self.conv1(active)).relu_())
        return residual + (x if self.convShortcut is None else self.convShortcut(active))


def build(depth: int, factor: int, request: ModelRequest) -> Model:
    layers: OrderedDict[str, nn.Module] = OrderedDict(conv1=conv(request.channels, 16, 3))
    inputs = 16
    for stage, stride in enumerate((1, 2, 2)):
        outputs = 16 * factor * 2**stage
        blocks = [
            Block(inputs, outputs, stride),
            *(Block(outputs, outputs, 1) for _ in range((depth - 4) // 6 - 1)),
        ]
        layers[f"block{stage + 1}"] = nn.Sequential(OrderedDict(layer=nn.Sequential(*blocks)))
        inputs = outputs
    layers |= {"bn1": nn.BatchNorm2d(inputs), "relu": nn.ReLU(True)}
    layers |= pooled_head("fc", nn.Linear(inputs, request.classes))
    return Model(he_initialized(nn.Sequential(layers)), maps=("block1", "block2", "block3"))
