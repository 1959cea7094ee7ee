"""Brings batches from the host to the device."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def gathered(rows: Any, indices: np.ndarray, device: torch.device) -> Tensor:
    """Some rows on the host. For CUDA they are in pinned memory, from which it copies while it computes."""
    is_pinned = device.type == "cuda"
    if not isinstance(rows, np.ndarray):
        batch = torch.from_numpy(np.ascontiguousarray(rows[indices]))
        return batch.pin_memory() if is_pinned else batch
    dtype = torch.from_numpy(np.empty(0, rows.dtype)).dtype
    batch = torch.empty(len(indices), *rows.shape[1:], dtype=dtype, pin_memory=is_pinned)
    for place, index in zip(batch.numpy(), indices.tolist(), strict=True):
        place[...] = rows[index]
    return batch


def sent(values: np.ndarray | Tensor, device: torch.device) -> Tensor:
    """Only CUDA copies without waiting: MPS may read a temporary after it has gone."""
    return torch.as_tensor(values).to(device, non_blocking=device.type == "cuda")


def to_view(pixels: np.ndarray | Tensor, device: torch.device) -> Tensor:
    """(N, H, W, C) stored pixels as a channels-last float batch."""
    batch = sent(pixels if isinstance(pixels, Tensor) else np.ascontiguousarray(pixels), device).permute(0, 3, 1, 2)
    return batch.float().div_(255) if batch.dtype == torch.uint8 else batch.float()
