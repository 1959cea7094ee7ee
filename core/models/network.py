"""The wrapper around every model. `Classifier` finds the head by running it, and `AdaptedNetwork` is told."""

import copy
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from stillroom.core.config.model_settings import ModelSettings, TapSettings
from stillroom.core.contracts.model import InputSpec, NameReader
from stillroom.core.contracts.outputs import Outputs, Shapes
from stillroom.core.errors import StillroomError
from stillroom.core.kernels.convolutions import faster_kernels
from stillroom.core.models.inputs import Preprocess, probe_for, refusal, takes
from stillroom.core.models.loaders.inference_model import InferenceModel
from stillroom.core.models.taps import Taps, evaluating, first_tensor

Compress = Callable[[Tensor], Tensor]
"""This is the task's way to make logits smaller before they are stored."""


@dataclass
class ModelInfo:
    """What is known about a network that running it would not show."""

    settings: ModelSettings = field(default_factory=ModelSettings)
    """These settings build the network's architecture."""
    factory_code: str = ""
    """A hash of the code of the factory that they name."""
    head: dict[str, Any] | None = None
    """The source whose head replaced its classifier: `source`, `options` and `teacher`."""
    is_pretrained: bool = False
    published_size: tuple[int, int] | None = None
    """The input size of its published weights."""
    stretches: bool = False
    """Its published weights saw whole images stretched to that size, and not crops."""
    read_names: NameReader | None = None
    """This runs the network's text tower, if it has one."""
    options: dict[str, Any] = field(default_factory=dict)
    """What its factory needs besides the user's options, to build it again without its first weights."""
    names: tuple[str, ...] = ()
    """The classes of its weights, where they came with names."""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    guessed: tuple[str, ...] = ()
    """Which of `size` and `normalisation` neither the settings nor its weights stated."""
    cut: Any = None
    """This records how the network was pruned, if it was."""
    task: str = "classification"
    decision: dict[str, Any] = field(default_factory=dict)
    framing: dict[str, Any] = field(default_factory=dict)
    """How its training images were made from their files, which `predict` repeats."""
    neck: int | None = None
    """The width of the layers that its task built on it."""
    neck_version: int = 1
    assembly: dict[str, Any] = field(default_factory=dict)
    """What else its task needs to put it together again, as plain data."""


class Network(nn.Module):
    """Takes views in 0..1 and returns `Outputs`. `module` carries hooks only inside `tapped`.

    `classes`, where it is known, helps to tell the logits from other things that the module returns.
    """

    taps: Taps
    can_be_pruned: ClassVar[bool] = False
    """If true, it can be cut to a smaller network, and a smaller relative can inherit its weights."""
    can_rescale: ClassVar[bool] = False
    """If true, its targets do not depend on the size of its input, so it can train on views of any size."""
    least_batch: ClassVar[int] = 8
    """However large the images are, inference takes this many at a time."""

    def __init__(self, module: nn.Module, spec: InputSpec, taps: TapSettings, where: str, classes: int = 0) -> None:
        super().__init__()
        self.module, self.spec, self.where, self.info = module, spec, where, ModelInfo()
        self.preprocess = Preprocess(spec).to(next(module.parameters(), torch.empty(0)).device)
        self.memory_format = torch.contiguous_format
        self._chosen, self._uses_kernels = taps, False
        self._seen: dict[str, Tensor] = {}
        self._inspect(classes)

    def _inspect(self, classes: int) -> None:
        """Find the head, and set `taps`."""
        raise NotImplementedError

    @contextmanager
    def _trying(self, images: Tensor) -> Iterator[None]:
        """Turn a failure of the module on these images into an error that says what it would take."""
        try:
            yield
        except Exception as error:  # The model's own code may raise anything.
            raise refusal(self.module, images, error, self.where) from None

    def _logits(self, images: Tensor) -> Tensor:
        raise NotImplementedError

    def _embedding_reader(self) -> nn.Module | None:
        """The layer whose input is the embedding. Without one, the last map is pooled."""
        return None

    def renew_heads(self, classes: int) -> None:
        """Start every final layer anew, with this many outputs."""
        raise NotImplementedError

    def keep_classes(self, places: list[int]) -> None:
        """Give the logits of these classes only, in this order."""
        raise NotImplementedError

    def replace_classifier(self, head: nn.Module) -> None:
        raise StillroomError(f"{self.where}: it has no classifier to replace.")

    @property
    def shapes(self) -> Shapes:
        raise NotImplementedError

    @property
    def new_layers(self) -> list[nn.Module]:
        """These layers start untrained even where the rest of the network has weights."""
        raise NotImplementedError

    @property
    def new_neck(self) -> list[nn.Module]:
        """These are the `new_layers` that come before the final ones."""
        return []

    @property
    def classifier(self) -> nn.Module | None:
        return None if self.taps.classifier is None else self.module.get_submodule(self.taps.classifier)

    @property
    def is_binary(self) -> bool:
        """Whether the model gives one score, which stands for two classes."""
        return False

    @property
    def own_loss(self) -> Any:
        """The label loss that the model brings, if it does."""
        return None

    @property
    def stored(self) -> nn.Module:
        """The module whose keys its weights are saved under."""
        return self.module

    @property
    def deployed(self) -> nn.Module:
        """The module that is exported: from normalised images to one tensor."""
        return self.module

    @property
    def inference_model(self) -> InferenceModel | None:
        """This is the module if it can only be run, as an ONNX file can, and else None."""
        return self.module if isinstance(self.module, InferenceModel) else None

    @property
    def frozen_head(self) -> str | None:
        """This is the name of the small head that is fitted on what `encode` gives, if the network has one."""
        return None

    @property
    def pads_images(self) -> bool:
        """If true, `encode` takes images of any proportions, whose longer side is that of the input size."""
        return False

    def encode(self, view: Tensor, compress: Compress) -> dict[str, Tensor]:
        """Return what a frozen teacher stores of each image. Fitting its head later does not change that."""
        raise NotImplementedError

    def decode(self, row: Mapping[str, Tensor], compress: Compress) -> dict[str, Tensor]:
        """Turn one image's row of what `encode` gave into its `logits`, its `embedding` and perhaps one `map`."""
        raise NotImplementedError

    def placeholder_outputs(self, count: int, compress: Compress) -> Outputs:
        """Return made-up outputs for `count` images, in the shapes of stored ones, for a dry run."""
        raise NotImplementedError

    @property
    def checked_stage(self) -> int | None:
        """A faster copy of the network is judged by the map of this stage, or by its logits if this is None."""
        return None

    def footprint(self) -> tuple[int, int]:
        """Return the network's number of parameters, and the bytes of its weights."""
        if self.inference_model:
            return self.inference_model.engine.parameters, self.inference_model.engine.nbytes
        parameters = sum(parameter.numel() for parameter in self.module.parameters())
        return parameters, sum(value.nbytes for value in self.module.state_dict().values())

    def probe(self) -> Tensor:
        """Return two fixed random images of this network's input shape."""
        return probe_for(self.module, self.spec.channels, self.spec.size).to(self.preprocess.mean.device)

    def rebuilt(self, module: nn.Module | None = None, spec: InputSpec | None = None) -> Self:
        """Return a network with this one's `info`, but with another module or another input."""
        module = self.module if module is None else module
        other = type(self)(module, spec or self.spec, self._chosen, self.where, self.shapes.classes)
        other.info, other.training = copy.copy(self.info), self.training
        return other.to(self.preprocess.mean.device) if self.inference_model else other

    def with_size(self, size: tuple[int, int]) -> Self | None:
        """Return a network on this very module at another input size, or None if the module does not take that."""
        if not takes(self.module, self.spec.channels, size):
            return None
        try:
            other = self.rebuilt(spec=replace(self.spec, size=size))
        except StillroomError:
            return None
        return other if other.shapes.classes == self.shapes.classes else None

    def place(self, device: torch.device) -> None:
        """Move to `device`, channels-last unless the model's own code rules that out, as `.view` can.

        Only a CPU and CUDA gain from that layout. On MPS, its gradients are wrong or slow for several usual layers.
        """
        self.to(device)
        self._uses_kernels = device.type == "cpu"
        if device.type not in ("cpu", "cuda"):
            self._set_format(torch.contiguous_format)
            return
        try:
            self._set_format(torch.channels_last)
            with evaluating(self):
                self(self.probe())
        except RuntimeError:
            self._set_format(torch.contiguous_format)

    def release(self) -> nn.Module:
        """Return `deployed` on the CPU, in eval mode and in the usual memory layout."""
        self._set_format(torch.contiguous_format)
        self.zero_grad()
        return self.cpu().eval().deployed

    def _set_format(self, memory_format: torch.memory_format) -> None:
        self.memory_format = memory_format
        self.module.to(memory_format=memory_format)

    @contextmanager
    def tapped(self, stages: Collection[int] = ()) -> Iterator[None]:
        """Within this block a call gives the embedding and the maps of `stages` as well as the logits."""
        with ExitStack() as hooks:
            if self._uses_kernels:
                hooks.enter_context(faster_kernels(self.module))
            if (reader := self._embedding_reader()) is not None:
                hooks.enter_context(reader.register_forward_pre_hook(self._keep_embedding))
            for stage, tap in enumerate(self.taps.maps):
                if stage in stages or (reader is None and tap is self.taps.maps[-1]):
                    layer = self.module.get_submodule(tap.name)
                    hooks.enter_context(layer.register_forward_hook(partial(self._keep_map, stage)))
            yield

    def _keep_embedding(self, layer: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        self._seen["embedding"] = inputs[0].mean((2, 3)) if self.taps.classifier is None else inputs[0].flatten(1)

    def _keep_map(self, stage: int, layer: nn.Module, inputs: Any, output: Any) -> None:
        self._seen[f"map{stage}"] = self.taps.maps[stage].as_map(first_tensor(output))

    def features(self, view: Tensor, stages: Collection[int] = ()) -> Outputs:
        """Return the embedding and the maps of `stages`, with the logits that the head makes of them."""
        with self.tapped(stages):
            return self(view)

    def normalised(self, view: Tensor) -> Tensor:
        """Return the views as the module takes them: resized, normalised and in its memory layout."""
        return self.preprocess(view).contiguous(memory_format=self.memory_format)

    def forward(self, view: Tensor) -> Outputs:
        return self.forward_normalised(self.normalised(view))

    def forward_normalised(self, images: Tensor) -> Outputs:
        """Do as `forward` does, for images that are resized and normalised already."""
        logits = self._logits(images)
        nothing = logits.new_empty(0)
        maps = tuple(self._seen.pop(f"map{stage}", nothing) for stage in range(len(self.taps.maps)))
        if (embedding := self._seen.pop("embedding", None)) is None:
            is_pooled = self.taps.classifier is None and maps and maps[-1].ndim == 4
            embedding = maps[-1].mean((2, 3)) if is_pooled else nothing
        return Outputs(logits, embedding, maps)
