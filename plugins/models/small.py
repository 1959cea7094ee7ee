"""Networks small enough for a laptop: the demo's family, and the pair of the Keras distillation example."""

from collections import OrderedDict

from torch import nn

from stillroom.core.contracts.model import Model, ModelRequest
from stillroom.plugins.models.layers import conv_bn_relu, pooled_head, scaled


def convnet(request: ModelRequest, width: float = 1) -> Model:
    """Three stages of 8, 16 and 32 channels times `width`, each halving the image, and one more convolution."""
    layers: OrderedDict[str, nn.Module] = OrderedDict()
    inputs = request.channels
    for stage, channels in enumerate((8, 16, 32), 1):
        outputs = scaled(channels, width)
        layers[f"stage{stage}"] = conv_bn_relu(inputs, outputs, 3, 2)
        inputs = outputs
    layers["mix"] = conv_bn_relu(inputs, inputs, 3)
    layers |= pooled_head("classifier", nn.Linear(inputs, request.classes))
    return Model(nn.Sequential(layers), maps=("stage1", "stage2", "mix"))


def keras_example(channels: int, request: ModelRequest) -> Model:
    """Borup's networks (2020), with Keras's "same" padding, which puts the odd pixel at the far edge."""

    def same(size: tuple[int, ...]) -> nn.Module:
        return nn.ZeroPad2d((size[1] % 2, 1, size[0] % 2, 1))

    half = tuple((side + 1) // 2 for side in request.size)
    rows, columns = ((side + 1) // 2 for side in half)
    first = nn.Sequential(same(request.size), nn.Conv2d(request.channels, channels, 3, 2), nn.LeakyReLU(0.2))
    # Repeating the edge leaves each maximum as it would be with no padding.
    pool = nn.Sequential(nn.ReplicationPad2d((0, 1, 0, 1)), nn.MaxPool2d(2, 1))
    second = nn.Sequential(same(half), nn.Conv2d(channels, 2 * channels, 3, 2))
    classifier = nn.Linear(2 * channels * rows * columns, request.classes)
    layers = OrderedDict(first=first, pool=pool, second=second, flatten=nn.Flatten(), classifier=classifier)
    return Model(nn.Sequential(layers), maps=("pool", "second"))
