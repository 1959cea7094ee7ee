"""Any classifier as the encoder of a segmenter or a detector."""

from contextlib import ExitStack
from functools import partial
from typing import Any

from torch import Tensor, nn

from stillroom.core.errors import StillroomError
from stillroom.core.models.classifier import Classifier
from stillroom.core.models.heads import Headed
from stillroom.core.models.taps import evaluating, first_tensor, trace
from stillroom.plugins.tasks.dense.adapter import Encoder


class Stages(Encoder):
    """Takes the classifier's module over, and removes the weights that come after its last stage."""

    def __init__(self, network: Classifier) -> None:
        super().__init__()
        if network.inference_model or not network.taps.maps:
            raise StillroomError(
                f"{network.where}: a classifier can be built on only if it is a PyTorch module with stage maps. "
                f"If it is a module, name its layers in {network.where}.taps.maps."
            )
        module, inside = network.module, "backbone." * isinstance(network.module, Headed)
        self.classifier, self._taps = module.get_submodule(inside.rstrip(".")), network.taps.maps
        # The last stage may end only where the backbone does, and then its name is empty.
        self._names = [f"{tap.name}.".removeprefix(inside).rstrip(".") for tap in self._taps]
        self.layers = tuple(f"classifier.{name}".rstrip(".") for name in self._names)
        self.shapes = tuple(tap.shape for tap in self._taps)
        self._shed(network.probe())

    def _shed(self, images: Tensor) -> None:
        order = [call.name for call in trace(self.classifier, images)]
        later = order[order.index(self._names[-1]) + 1 :]
        for name in reversed(later):
            layer = self.classifier.get_submodule(name)
            if any(layer.children()) or not any(True for _ in layer.parameters()):
                continue
            self.classifier.set_submodule(name, nn.Identity())
            try:
                with evaluating(self.classifier):
                    self.classifier(images)
            except Exception:  # The model's own code needs the layer, or the shape that it gives.
                self.classifier.set_submodule(name, layer.requires_grad_(False))

    def forward(self, images: Tensor) -> list[Tensor]:
        maps: dict[int, Tensor] = {}

        def keep(stage: int, layer: nn.Module, inputs: Any, output: Any) -> None:
            maps[stage] = self._taps[stage].as_map(first_tensor(output))

        with ExitStack() as hooks:
            for stage, name in enumerate(self._names):
                hooks.enter_context(self.classifier.get_submodule(name).register_forward_hook(partial(keep, stage)))
            self.classifier(images)
        return [maps[stage] for stage in range(len(self._names))]
