"""Loads checkpoints as other tools write them, without running anything inside."""

import hashlib
import pickle
from collections.abc import Mapping
from pathlib import Path

import torch
from safetensors.torch import load_file, save_file
from torch import Tensor, nn

from stillroom.core.errors import StillroomError, some
from stillroom.core.files import atomic

_CONTAINERS = ("state_dict", "model", "model_state_dict", "model_state", "net", "network", "weights")
_WRAPPERS = ("module.", "_orig_mod.", "model.", "net.")


def read_weights(path: Path, where: str) -> dict[str, Tensor]:
    if not path.is_file():
        raise StillroomError(f"{where}: there is no file {path}.")
    with path.open("rb") as file:
        is_safetensors = file.read(9)[8:] == b"{"
    try:
        content = load_file(path) if is_safetensors else torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise StillroomError(
            f"{where}: {path} is not plain tensors. Only tensors, numbers and text are loaded, because other "
            "pickled objects can run code. Save it again with torch.save(model.state_dict(), path)."
        ) from None
    except Exception as error:  # A damaged file fails in as many ways as there are places to damage it.
        raise StillroomError(f"{where}: {path} is damaged or is not a checkpoint: {error}") from None
    while isinstance(content, Mapping):
        inner = next((key for key in _CONTAINERS if isinstance(content.get(key), Mapping)), None)
        if inner is None:
            if weights := {key: value for key, value in content.items() if isinstance(value, Tensor)}:
                return weights
            raise StillroomError(f"{where}: {path} holds no weights. Its keys are {some(content)}.")
        content = content[inner]
    raise StillroomError(f"{where}: {path} holds a {type(content).__name__}, not named weights.")


def match_keys(weights: dict[str, Tensor], module: nn.Module) -> dict[str, Tensor]:
    """`weights` without the prefixes that DataParallel, `torch.compile` and trainers add."""
    own = module.state_dict().keys()

    def unwrapped(key: str) -> str:
        key = key if key in own else key.replace("._orig_mod.", ".")
        while key not in own and key.startswith(_WRAPPERS):
            key = key.partition(".")[2]
        return key

    return {unwrapped(str(key)): value for key, value in weights.items()}


def load_whole(module: nn.Module, weights: Mapping[str, Tensor], where: str) -> None:
    own = {key: value for key, value in module.state_dict().items() if not key.endswith("num_batches_tracked")}
    problems = {
        "missing from the file": [key for key in own if key not in weights],
        "not in the model": [key for key in weights if key not in own and not key.endswith("_tracked")],
        "of another shape": [
            f"{key} {tuple(weights[key].shape)} for {tuple(value.shape)}"
            for key, value in own.items()
            if key in weights and weights[key].shape != value.shape
        ],
    }
    if found := [f"{len(keys)} {problem}: {some(keys, 3)}" for problem, keys in problems.items() if keys]:
        raise StillroomError(
            f"{where}: these weights do not fit the model. Keys {'; '.join(found)}. Check `model` and `options`."
        )
    module.load_state_dict(weights, strict=False)


def save_weights(module: nn.Module, path: Path) -> None:
    # Copies, because safetensors refuses tied weights.
    state = {key: value.detach().cpu().contiguous().clone() for key, value in module.state_dict().items()}
    with atomic(path) as scratch:
        save_file(state, scratch)


def weights_digest(module: nn.Module) -> str:
    hasher = hashlib.sha256(repr(module).encode())
    for value in module.state_dict().values():
        hasher.update(value.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy())
    return hasher.hexdigest()[:32]
