"""Runs ONNX files under ONNX Runtime, on the CPU."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor


def open_session(model: Path | bytes, threads: int | None = None) -> Any:
    """By default with as many threads as torch has."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = threads or torch.get_num_threads(), 4
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")  # Others need the cores.
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])


def onnx_logits(model: Path | bytes, batches: Iterable[Tensor]) -> Tensor:
    """`batches` are the model's own inputs: resized and normalised."""
    session = open_session(model)
    name = session.get_inputs()[0].name
    feeds = ({name: batch.detach().float().cpu().contiguous().numpy()} for batch in batches)
    return torch.cat([torch.from_numpy(session.run(None, feed)[0]) for feed in feeds])


def final_nodes(graph: Any) -> list[str]:
    """Those after the last layers with weights, such as a detector's arithmetic on boxes. They need their precision."""
    needed: set[str] = set()
    final = []
    for node in reversed(graph.node):
        if node.op_type in ("Conv", "ConvTranspose", "Gemm", "MatMul") or needed.intersection(node.output):
            needed.update(node.input)
        else:
            final.append(node.name)
    return final
