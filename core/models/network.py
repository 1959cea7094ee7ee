"""A classifier together with its input convention and the places where its inner layers are read."""

from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from stillroom.core.config.model_settings import TapSettings
from stillroom.core.contracts.outputs import Outputs, Shapes
from stillroom.core.errors import StillroomError
from stillroom.core.kernels.convolutions import FastConvolution, stand_ins
from stillroom.core.models.heads import fill_head, fresh_head
from stillroom.core.models.inputs import InputSpec, Preprocess, probe_for, refusal, takes
from stillroom.core.models.loaders.inference_model import InferenceModel
from stillroom.core.models.returns import Logits
from stillroom.core.models.survey import head_width, survey
from stillroom.core.models.taps import evaluating, find_taps, first_tensor

_FACTS = (
    "published_size",
    "is_pretrained",
    "options",
    "names",
    "notes",
    "doubts",
    "guessed",
    "cut",
    "decision",
    "task",
    "neck",
)


class NoScoresError(StillroomError):
    """The model gives maps or tokens, as a backbone does."""


class Network(nn.Module):
    """Takes views in 0..1 and returns `Outputs`. `module` carries hooks only inside `tapped`.

    `classes`, where it is known, helps to tell the logits from other things that the module returns.
    """

    def __init__(self, module: nn.Module, spec: InputSpec, taps: TapSettings, where: str, classes: int = 0) -> None:
        super().__init__()
        self.module, self.spec, self.where = module, spec, where
        self.preprocess = Preprocess(spec).to(next(module.parameters(), torch.empty(0)).device)
        self.memory_format = torch.contiguous_format
        self.published_size: tuple[int, int] | None = None
        """The input size of its published weights."""
        self.is_pretrained = False
        self.options: dict[str, Any] = {}
        """What its factory needs besides the user's options, to build it again without its first weights."""
        self.names: tuple[str, ...] = ()
        """The classes of its weights, where they came with names."""
        self.notes: tuple[str, ...] = ()
        """What was understood about it, and `doubts` what could not be made sure of."""
        self.doubts: tuple[str, ...] = ()
        self.guessed: tuple[str, ...] = ()
        """Which of `size` and `normalisation` neither the settings nor its weights stated."""
        self.cut: Any = None
        self.decision: dict[str, Any] = {}
        self.task = "classification"
        self.neck: int | None = None
        """The width of the layers that were built on it, where it was a classifier and its task is dense."""
        self._chosen = taps
        self._seen: dict[str, Tensor] = {}
        self._stand_ins: list[FastConvolution] = []
        self._look(classes)

    def _look(self, classes: int) -> None:
        images = self.probe()
        try:
            found = survey(self.module, images, classes)
        except Exception as error:  # The model's own code may raise anything.
            raise refusal(self.module, images, error, self.where) from None
        if found is None:
            raise NoScoresError(f"{self.where}: the model must return a score for each class, as (batch, classes).")
        self.survey = found
        self.taps = find_taps(self.module, images, self._chosen, found.width, found.heads, self.where)

    @property
    def shapes(self) -> Shapes:
        classes = 2 if self.survey.reading.is_binary else self.survey.width
        return Shapes(classes, self.taps.embedding, tuple(tap.shape for tap in self.taps.maps))

    @property
    def classifier(self) -> nn.Module | None:
        return None if self.taps.classifier is None else self.module.get_submodule(self.taps.classifier)

    @property
    def head_names(self) -> tuple[str, ...]:
        """A head with more layers after it, such as a BatchNorm, counts only if `taps.classifier` names it."""
        named = self._chosen.classifier
        first = (named,) if named and head_width(self.module.get_submodule(named)) else ()
        return tuple(dict.fromkeys(first + self.survey.heads + self.survey.auxiliary))

    @property
    def heads(self) -> list[Any]:
        """Every final layer, linear or a 1x1 convolution. The embedding is the input of the first."""
        return [self.module.get_submodule(name) for name in self.head_names]

    @property
    def new_layers(self) -> list[nn.Module]:
        """Those that start untrained even where the rest has weights."""
        return self.heads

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
        """The module itself, or a wrapper around one that does not return plain logits."""
        return self.module if self.survey.reading.is_plain else Logits(self.module, self.survey.reading)

    @property
    def program(self) -> InferenceModel | None:
        """The module, if it can only be run."""
        return self.module if isinstance(self.module, InferenceModel) else None

    def footprint(self) -> tuple[int, int]:
        """How many parameters it has, and the bytes of its weights."""
        if self.program:
            return self.program.engine.parameters, self.program.engine.nbytes
        parameters = sum(parameter.numel() for parameter in self.module.parameters())
        return parameters, sum(value.nbytes for value in self.module.state_dict().values())

    def probe(self) -> Tensor:
        """Two fixed random images of this network's input shape."""
        return probe_for(self.module, self.spec.channels, self.spec.size).to(self.preprocess.mean.device)

    def rebuilt(self, module: nn.Module | None = None, spec: InputSpec | None = None) -> "Network":
        """A network that is known to be as this one is, but for its module or its input."""
        module = self.module if module is None else module
        other = type(self)(module, spec or self.spec, self._chosen, self.where, self.shapes.classes)
        for fact in _FACTS:
            setattr(other, fact, getattr(self, fact))
        other.training = self.training
        return other.to(self.preprocess.mean.device) if self.program else other

    def with_size(self, size: tuple[int, int]) -> "Network | None":
        """The same module, not a copy, at another input size. None if the model does not take it."""
        if not takes(self.module, self.spec.channels, size):
            return None
        try:
            other = self.rebuilt(spec=replace(self.spec, size=size))
        except StillroomError:
            return None
        return other if other.shapes.classes == self.shapes.classes else None

    def renew_heads(self, classes: int) -> None:
        """Put an untrained layer with this many outputs in the place of every head."""
        if not self.heads:
            raise StillroomError(
                f"{self.where}: no final layer was found to replace. Name it in {self.where}.taps.classifier."
            )
        for name, head in zip(self.head_names, self.heads, strict=True):
            self.module.set_submodule(name, fresh_head(head, classes))
        self.names = ()
        self._look(2 if classes == 1 and self.shapes.classes != 1 else classes)

    def keep_classes(self, places: list[int]) -> None:
        """Give the logits of these classes only, in this order."""
        old = self.heads
        if self.program:
            self.program.order = [self.program.order[place] for place in places] if self.program.order else places
            self._look(len(places))
        elif old and self.survey.reading.is_binary:
            for head in old if places == [1, 0] else ():
                fill_head(head, -head.weight, None if head.bias is None else -head.bias)
        else:
            self.renew_heads(len(places))
            for head, new in zip(old, self.heads, strict=True):
                fill_head(new, head.weight[places], None if head.bias is None else head.bias[places])

    def write_classifier(self, weight: Tensor, bias: Tensor) -> bool:
        """Make the logits `embedding @ weight.T + bias`. False if what follows the heads makes them something else."""
        if self.survey.reading.is_binary:
            weight, bias = weight[1:] - weight[:1], bias[1:] - bias[:1]
        for place, head in enumerate(self.heads):
            # Logits are the mean of the heads, and only the first sees the embedding.
            share = 0 if place else max(1, len(self.survey.heads))
            fill_head(head, share * weight, share * bias if not place or head.bias is not None else None)
        with self.tapped(), evaluating(self):
            outputs = self(self.probe())
        wanted = outputs.embedding @ weight.to(outputs.logits).T + bias.to(outputs.logits)
        return bool((outputs.logits[:, -len(weight) :] - wanted).abs().max() <= 1e-3 * wanted.abs().max())

    def replace_classifier(self, head: nn.Module) -> None:
        if not self.taps.classifier:
            raise StillroomError(
                f"{self.where}: no linear classifier was found to replace. Name it in {self.where}.taps.classifier."
            )
        for name in set(self.survey.heads) - {self.taps.classifier}:
            for parameter in self.module.get_submodule(name).parameters():
                nn.init.zeros_(parameter)  # The new head alone must decide.
        self.module.set_submodule(self.taps.classifier, head)
        self._chosen = self._chosen.model_copy(update={"classifier": self.taps.classifier})
        self._look(self.shapes.classes)

    def place(self, device: torch.device) -> None:
        """Move to `device`, channels-last unless the model's own code rules that out, as `.view` can."""
        self.to(device)
        self._stand_ins = stand_ins(self.module) if device.type == "cpu" else []
        try:
            self._set_format(torch.channels_last)
            with evaluating(self):
                self(self.probe())
        except RuntimeError:
            self._set_format(torch.contiguous_format)

    def release(self) -> nn.Module:
        """`deployed`: on the CPU, in eval mode, in the usual memory layout."""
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
            for stand_in in self._stand_ins:
                vars(stand_in.layer)["forward"] = stand_in
                hooks.callback(vars(stand_in.layer).pop, "forward", None)
            readers: list[nn.Module] = [head for head in self.heads[:1] if isinstance(head, nn.Conv2d)]
            if readers := readers if self.classifier is None else [self.classifier]:
                hooks.enter_context(readers[0].register_forward_pre_hook(self._keep_embedding))
            for stage, tap in enumerate(self.taps.maps):
                if stage in stages or (not readers and tap is self.taps.maps[-1]):
                    layer = self.module.get_submodule(tap.name)
                    hooks.enter_context(layer.register_forward_hook(partial(self._keep_map, stage)))
            yield

    def _keep_embedding(self, layer: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        self._seen["embedding"] = inputs[0].mean((2, 3)) if self.taps.classifier is None else inputs[0].flatten(1)

    def _keep_map(self, stage: int, layer: nn.Module, inputs: Any, output: Any) -> None:
        self._seen[f"map{stage}"] = self.taps.maps[stage].as_map(first_tensor(output))

    def forward(self, view: Tensor) -> Outputs:
        return self.respond(self.preprocess(view).contiguous(memory_format=self.memory_format))

    def respond(self, images: Tensor) -> Outputs:
        """`images` are resized and normalised already."""
        logits = self._logits(images)
        nothing = logits.new_empty(0)
        maps = tuple(self._seen.pop(f"map{stage}", nothing) for stage in range(len(self.taps.maps)))
        if (embedding := self._seen.pop("embedding", None)) is None:
            is_pooled = self.taps.classifier is None and maps and maps[-1].ndim == 4
            embedding = maps[-1].mean((2, 3)) if is_pooled else nothing
        return Outputs(logits, embedding, maps)

    def _logits(self, images: Tensor) -> Tensor:
        return self.survey.reading.logits(self.module, images)
