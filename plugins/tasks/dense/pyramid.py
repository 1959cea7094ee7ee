"""A feature pyramid (Lin et al. 2017) with separable convolutions, on any encoder."""

from torch import Tensor, nn
from torch.nn import functional as F

from stillroom.plugin import FeatureExtractor

_DEEPEST_STRIDE = 32


def _pointwise(inputs: int, outputs: int) -> tuple[nn.Module, nn.Module]:
    return nn.Conv2d(inputs, outputs, 1, bias=False), nn.BatchNorm2d(outputs)


def _separable(width: int, stride: int = 1) -> nn.Module:
    depthwise = nn.Conv2d(width, width, 3, stride, 1, groups=width, bias=False), nn.BatchNorm2d(width)
    return nn.Sequential(*depthwise, *_pointwise(width, width), nn.ReLU())


class Pyramid(nn.Module):
    """Gives maps of `width` channels, fine to coarse, from about the stride `finest` down to a stride of 32."""

    def __init__(self, encoder: FeatureExtractor, side: int, finest: int, width: int) -> None:
        super().__init__()
        self.encoder, self.out_channels = encoder, width
        strides = [1 << (round(side / shape[2] * 1.4).bit_length() - 1) for shape in encoder.shapes]
        self._first = next((place for place, stride in enumerate(strides) if stride >= finest), len(strides) - 1)
        channels, self.strides = [shape[0] for shape in encoder.shapes[self._first :]], strides[self._first :]
        self.lateral = nn.ModuleList(nn.Sequential(*_pointwise(each, width)) for each in channels)
        # A small classifier sees too little of the image at once.
        self.deeper = nn.ModuleList()
        while self.strides[-1] < _DEEPEST_STRIDE:
            self.deeper.append(nn.Sequential(_separable(width, 2), _separable(width)))
            self.strides.append(2 * self.strides[-1])
        self.levels = nn.ModuleList(_separable(width) for _ in self.strides)
        self.given = [place for place, stride in enumerate(self.strides) if stride not in self.strides[:place]]
        """The levels that it returns. A transformer's stages have one size, and are merged into the first."""
        self.strides = [self.strides[place] for place in self.given]

    def forward(self, images: Tensor) -> list[Tensor]:
        maps = [layer(x) for layer, x in zip(self.lateral, self.encoder(images)[self._first :], strict=True)]
        for layer in self.deeper:
            maps.append(layer(maps[-1]))
        for place in reversed(range(len(maps))):
            if place + 1 < len(maps):
                above = F.interpolate(maps[place + 1], maps[place].shape[2:], mode="bilinear")
                maps[place] = maps[place] + above.to(maps[place].dtype)
            maps[place] = self.levels[place](maps[place])
        return [maps[place] for place in self.given]
