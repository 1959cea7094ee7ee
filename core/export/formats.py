"""Writes a student in the forms that are deployed, each checked against the student itself."""

import copy
from collections.abc import Callable
from pathlib import Path

import torch
from safetensors.torch import load_file
from torch import Tensor, nn

from stillroom.core.contracts.dense import Adapter
from stillroom.core.errors import StillroomError
from stillroom.core.files import atomic
from stillroom.core.models.onnx_export import fixed_onnx, quiet
from stillroom.core.models.onnx_files import onnx_logits
from stillroom.core.models.returns import Logits
from stillroom.core.models.taps import evaluating, first_tensor
from stillroom.core.models.weights import save_weights

CHECKED_BATCHES = (1, 7)
_TOLERANCE = 1e-3

Model = Callable[[Tensor], Tensor]


class _Logits(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, images: Tensor) -> Tensor:
        return first_tensor(self.model(images))


def export(module: nn.Module, images: Tensor, folder: Path) -> dict[str, str]:
    """Write each format that reproduces `module` on `images`, and return why any other was left out."""
    model = _Logits(module).eval()
    images = images[torch.arange(max(CHECKED_BATCHES)) % len(images)].contiguous()
    with torch.no_grad():
        expected = model(images)
    programs: list[torch.export.ExportedProgram] = []

    def program() -> torch.export.ExportedProgram:
        if not programs:
            free_batch = ({0: torch.export.Dim("batch", min=1)},)
            # Attention with a learnt bias, as in BEiT, converts to ONNX only when nothing asks for gradients.
            frozen = copy.deepcopy(model).requires_grad_(False)
            programs.append(torch.export.export(frozen, (images[:2].clone(),), dynamic_shapes=free_batch))
            for node in programs[0].graph.nodes:
                node.meta.pop("stack_trace", None)  # It holds this machine's paths.
        return programs[0]

    def as_safetensors(path: Path) -> Model:
        twin = copy.deepcopy(module)
        save_weights(_architecture(module), path)
        state = _architecture(twin).state_dict()  # It carries the layers' versions, which MNASNet asks for.
        state.update(load_file(path))
        _architecture(twin).load_state_dict(state)
        return _Logits(twin).eval()

    def as_program(path: Path) -> Model:
        torch.export.save(program(), path)
        return torch.export.load(path).module()

    def as_onnx(path: Path) -> Model:
        path.write_bytes(_onnx(program(), module.output_name if isinstance(module, Adapter) else "logits"))
        return lambda batch: onnx_logits(path, [batch])

    failures = {}
    for name, write in (
        ("model.safetensors", as_safetensors),
        ("model.pt2", as_program),
        ("model.onnx", as_onnx),
    ):
        try:
            with atomic(folder / name) as scratch, quiet():
                _check(write(scratch), images, expected)
        except OSError:
            raise
        except Exception as error:  # Exporters fail in many ways on unusual models; the other formats stand.
            failures[name] = f"{type(error).__name__}: {str(error).strip():.300}"
    return failures


def quick_onnx(module: nn.Module, images: Tensor) -> bytes:
    """An ONNX model of `module`, which is on the CPU, for one image like those of `images`. It is only to be timed."""
    with evaluating(model := _Logits(module)):
        try:
            return fixed_onnx(model, images[:1].contiguous())
        except Exception as error:
            raise StillroomError(f"it has no ONNX form to time ({type(error).__name__}: {error!s:.200})") from None


def _onnx(program: torch.export.ExportedProgram, output: str) -> bytes:
    exported = torch.onnx.export(program, input_names=["images"], output_names=[output], verbose=False)
    assert exported is not None
    model = exported.model_proto
    graph = model.graph
    # The exporter's notes on where each node came from can outweigh a small model, and may name this machine's paths.
    for part in (graph, *graph.node, *graph.input, *graph.output, *graph.value_info, *graph.initializer):
        part.ClearField("metadata_props")
    return model.SerializeToString()


def _architecture(module: nn.Module) -> nn.Module:
    """Without the wrapper that gets logits from it, so that the stored keys are the architecture's own."""
    return module.model if isinstance(module, Logits | Adapter) else module


@torch.no_grad()
def _check(exported: Model, images: Tensor, expected: Tensor) -> None:
    for count in CHECKED_BATCHES:
        found = exported(images[:count])
        gap = (found - expected[:count]).abs().max()
        if found.shape != expected[:count].shape or not gap <= _TOLERANCE * max(1, expected.abs().max().item()):
            raise StillroomError(f"at batch size {count} its logits are up to {gap:.3g} from the student's.")
