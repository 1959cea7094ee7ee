"""Random state that follows from a run's seed and leaves the caller's alone."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager

import torch


def derive_seed(*parts: object) -> int:
    return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()[:7])


@contextmanager
def seeded(*parts: object) -> Iterator[None]:
    """Seed torch from `parts` within the block, and leave the caller's random state as it was."""
    devices = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
    has_mps = torch.backends.mps.is_available()
    with torch.random.fork_rng(devices, device_type="cuda"), torch.random.fork_rng([0], has_mps, device_type="mps"):
        seed = derive_seed(*parts)
        # `torch.manual_seed` would also leave its seed waiting for a GPU that has not started yet.
        torch.default_generator.manual_seed(seed)
        if devices:
            torch.cuda.manual_seed_all(seed)
        if has_mps:
            torch.mps.manual_seed(seed)
        yield
