"""What runs in the place of a convolution's `forward` while a network trains: a faster or safer way on a CPU."""

from torch import Tensor, nn

from stillroom.core.networks import winograd
from stillroom.core.networks.bf16_training import bf16_convolution, is_learning_in_bf16


class StandIn:
    def __init__(self, layer: nn.Conv2d) -> None:
        self.layer = layer

    def __call__(self, x: Tensor, *others: object, **named: object) -> Tensor:
        if not others and not named and x.ndim == 4:
            if is_learning_in_bf16(x):
                return bf16_convolution(self.layer, x)
            if winograd.suits(self.layer, x):
                return winograd.convolution(self.layer, x)
        return type(self.layer).forward(self.layer, x, *others, **named)


def stand_ins(module: nn.Module) -> list[StandIn]:
    return [StandIn(x) for x in module.modules() if isinstance(x, nn.Conv2d) and "forward" not in vars(x)]
