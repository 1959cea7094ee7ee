"""The layers whose `forward` is replaced while a network trains, by one that is faster or safer on a CPU."""

from torch import nn

from stillroom.core.networks.strided import Fp32Convolution
from stillroom.core.networks.winograd import FastConvolution

StandIn = FastConvolution | Fp32Convolution


def stand_ins(module: nn.Module) -> list[StandIn]:
    fast = [FastConvolution(layer) for layer in module.modules() if FastConvolution.suits(layer)]
    return [*fast, *(Fp32Convolution(layer) for layer in module.modules() if Fp32Convolution.suits(layer))]
