"""The contract of an exporter, which writes a student for one runtime and runs the file where this machine can."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn


@dataclass(frozen=True)
class ExportRequest:
    module: nn.Module
    """What the file must compute: one tensor from one. It is on the CPU and in eval mode. Do not change it."""
    images: Tensor
    """At least two inputs of `module`."""

    @cached_property
    def program(self) -> torch.export.ExportedProgram:
        """`module` as `torch.export` traces it, for any batch size."""
        # Attention with a learnt bias, as in BEiT, converts to ONNX only when nothing asks for gradients.
        frozen, free_batch = copy.deepcopy(self.module).requires_grad_(False), {0: torch.export.Dim("batch", min=1)}
        program = torch.export.export(frozen, (self.images[:2].clone(),), dynamic_shapes=(free_batch,))
        for node in program.graph.nodes:
            node.meta.pop("stack_trace", None)  # It holds this machine's paths.
        return program


class Exporter:
    """It holds no state. `export.targets` selects it by name, and its files go into a folder of that name."""

    file: ClassVar[str]
    """The name of the model's file."""

    def write(self, request: ExportRequest, path: Path) -> None:
        raise NotImplementedError

    def load(self, path: Path) -> Callable[[np.ndarray], np.ndarray] | None:
        """The file as a function like `request.module`, which it is checked against. None if it cannot run here."""
        return None


class StandardExporter(Exporter):
    """Writes one of the `model.*` files that every export has. This is not part of the plugin API."""

    quantize: ClassVar[Callable[..., Any] | None] = None
    """Makes the int8 form of the file."""
