"""VGG with BatchNorm for small images (Simonyan and Zisserman 2015)."""

from collections import OrderedDict

from torch import nn

from stillroom.core.contracts.model import Model, ModelRequest
from stillroom.plugins.models.layers import pooled_head, scaled


def build(depth: int, request: ModelRequest, width: float = 1) -> Model:
    """Five blocks of `depth` convolutions."""
    layers: OrderedDict[str, nn.Module] = OrderedDict()
    inputs = request.channels
    for block, channels in enumerate((64, 128, 256, 512, 512)):
        outputs, body = scaled(channels, width), nn.Sequential()
        for _ in range(depth):
            body.extend([nn.Conv2d(inputs, outputs, 3, padding=1), nn.BatchNorm2d(outputs), nn.ReLU(True)])
            inputs = outputs
        layers[f"block{block}"] = body
        if block < 3:
            layers[f"pool{block}"] = nn.MaxPool2d(2)
    layers |= pooled_head("classifier", nn.Linear(inputs, request.classes))
    # PyTorch's own initialisation: before BatchNorm, He's larger weights only slow a short run down.
    return Model(nn.Sequential(layers), maps=("block1", "block2", "block3", "block4"))
