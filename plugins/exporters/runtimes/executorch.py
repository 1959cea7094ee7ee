"""Runs a model with ExecuTorch."""

from collections.abc import Callable
from pathlib import Path

import numpy as np


def load(path: Path, threads: int) -> Callable[[np.ndarray], np.ndarray]:
    """ExecuTorch chooses the number of threads itself."""
    import torch
    from executorch.runtime import Runtime

    program = Runtime.get().load_program(path.read_bytes())

    def run(pixels: np.ndarray) -> np.ndarray:
        # A method points into its program's bytes without holding them, so it is the program that is kept.
        return program.load_method("forward").execute([torch.from_numpy(pixels[None].copy())])[0][0].numpy()

    return run
