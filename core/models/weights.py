"""A module's weights as a file and as a hash."""

import hashlib
from collections.abc import Mapping
from pathlib import Path

import torch
from safetensors.torch import save
from torch import nn

from stillroom.core.files import atomic


def save_weights(module: nn.Module, path: Path) -> None:
    save_tensors(module.state_dict(), path)


def save_tensors(tensors: Mapping[str, torch.Tensor], path: Path) -> None:
    # Copies, because safetensors refuses tied weights.
    state = {key: value.detach().cpu().contiguous().clone() for key, value in tensors.items()}
    with atomic(path) as scratch:
        # Not `save_file`, which ignores the umask and reports a full disk with an error of its own.
        scratch.write_bytes(save(state))


def weights_digest(module: nn.Module) -> str:
    hasher = hashlib.sha256(repr(module).encode())
    for value in module.state_dict().values():
        hasher.update(value.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy())
    return hasher.hexdigest()[:32]
