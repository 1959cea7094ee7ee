"""Pieces that the network families share."""

from torch import nn

from stillroom.core.errors import StillroomError


def conv(inputs: int, outputs: int, kernel: int, stride: int = 1, groups: int = 1) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, kernel, stride, kernel // 2, groups=groups, bias=False)


def conv_bn_relu(inputs: int, outputs: int, kernel: int, stride: int = 1, groups: int = 1) -> nn.Sequential:
    return nn.Sequential(conv(inputs, outputs, kernel, stride, groups), nn.BatchNorm2d(outputs), nn.ReLU(True))


def pooled_head(name: str, classifier: nn.Module) -> dict[str, nn.Module]:
    return {"pool": nn.AdaptiveAvgPool2d(1), "flatten": nn.Flatten(), name: classifier}


def scaled(channels: int, width: float) -> int:
    if isinstance(width, bool) or not isinstance(width, int | float) or not 0 < width <= 64:
        raise StillroomError(f"`width` must be a number above 0 and up to 64, not {width!r}.")
    return max(1, round(channels * width))


def he_initialized(model: nn.Module, linear_std: float | None = None) -> nn.Module:
    for layer in model.modules():
        if isinstance(layer, nn.Conv2d):
            nn.init.kaiming_normal_(layer.weight, mode="fan_out", nonlinearity="relu")
        elif isinstance(layer, nn.Linear) and linear_std:
            nn.init.normal_(layer.weight, std=linear_std)
        else:
            continue
        if layer.bias is not None:
            nn.init.zeros_(layer.bias)
    return model
