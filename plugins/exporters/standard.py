"""The `model.*` files of every export, which take a normalised batch and return logits."""

import io
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

from stillroom.core.contracts.exporter import ExportRequest, StandardExporter
from stillroom.core.export.quantize import quantize
from stillroom.core.models.onnx_export import onnx_model
from stillroom.core.models.onnx_files import onnx_logits
from stillroom.core.models.weights import save_weights


class Weights(StandardExporter):
    file = "model.safetensors"

    def write(self, request: ExportRequest, path: Path) -> None:
        """Without the wrappers that get logits from it, so that the stored keys are the architecture's own."""
        module = request.module.get_submodule("model")
        save_weights(module.get_submodule("model") if getattr(module, "wraps_model", False) else module, path)


class Program(StandardExporter):
    file = "model.pt2"

    def write(self, request: ExportRequest, path: Path) -> None:
        # Through memory, because torch's own writer aborts the process when the disk is full.
        torch.export.save(request.program, content := io.BytesIO())
        path.write_bytes(content.getbuffer())

    def load(self, path: Path) -> Callable[[np.ndarray], np.ndarray]:
        module = torch.export.load(path).module()
        return lambda batch: module(torch.from_numpy(batch)).numpy()


class Onnx(StandardExporter):
    file, quantize = "model.onnx", staticmethod(quantize)

    def write(self, request: ExportRequest, path: Path) -> None:
        output = getattr(request.module.model, "output_name", "logits")
        path.write_bytes(onnx_model(request.program, "images", output).SerializeToString())

    def load(self, path: Path) -> Callable[[np.ndarray], np.ndarray]:
        return lambda batch: onnx_logits(path, [torch.from_numpy(batch)]).numpy()
