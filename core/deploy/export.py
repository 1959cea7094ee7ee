"""Writes a student in the forms that are deployed, each checked against the student itself."""

import copy
from collections.abc import Callable
from pathlib import Path

import torch
from safetensors.torch import load_file
from torch import Tensor, nn

from stillroom.core.errors import StillroomError
from stillroom.core.files import atomic
from stillroom.core.networks.exporters import quiet
from stillroom.core.networks.taps import first_tensor
from stillroom.core.networks.weights import save_weights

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
            programs.append(torch.export.export(model, (images[:2].clone(),), dynamic_shapes=free_batch))
            for node in programs[0].graph.nodes:
                node.meta.pop("stack_trace", None)  # It holds this machine's paths.
        return programs[0]

    def as_safetensors(path: Path) -> Model:
        save_weights(module, path)
        twin = copy.deepcopy(module)
        twin.load_state_dict(load_file(path))
        return _Logits(twin).eval()

    def as_program(path: Path) -> Model:
        torch.export.save(program(), path)
        return torch.export.load(path).module()

    def as_onnx(path: Path) -> Model:
        import onnxruntime

        torch.onnx.export(
            program(),
            f=path,
            input_names=["images"],
            output_names=["logits"],
            external_data=False,
            verbose=False,
        )
        session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
        return lambda batch: torch.from_numpy(session.run(None, {"images": batch.numpy()})[0])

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


@torch.no_grad()
def _check(exported: Model, images: Tensor, expected: Tensor) -> None:
    for count in CHECKED_BATCHES:
        found = exported(images[:count])
        gap = (found - expected[:count]).abs().max()
        if found.shape != expected[:count].shape or not gap <= _TOLERANCE * max(1, expected.abs().max().item()):
            raise StillroomError(f"at batch size {count} its logits are up to {gap:.3g} from the student's.")
