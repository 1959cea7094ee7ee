"""The time for one image as a model is deployed: its ONNX file, under ONNX Runtime, on one thread."""

import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from stillroom.core.models.onnx_files import open_session

Key = TypeVar("Key")

_FEWEST_TURNS, _MOST_TURNS, _CALLS_A_TURN, _SECONDS_A_FILE = 3, 30, 5, 0.5
_QUANTILE = 0.1
"""Other work on the machine only ever adds time, so the quick calls are the true ones."""
# The thread's own time leaves out its waits for a core. Windows counts it in steps of 16 ms.
_clock = time.perf_counter if sys.platform == "win32" else time.thread_time


def latencies(files: Mapping[Key, Path | bytes]) -> dict[Key, float]:
    """Milliseconds for each file. They take turns, so that a busy spell falls on all alike."""
    sessions = {key: open_session(file, threads=1) for key, file in files.items()}
    feeds = {key: _one_image(session) for key, session in sessions.items()}
    times: dict[Key, list[float]] = {key: [] for key in files}
    deadline = _clock() + _SECONDS_A_FILE * len(files)
    for turn in range(_MOST_TURNS):
        if turn >= _FEWEST_TURNS and _clock() > deadline:
            break
        for key, session in sessions.items():
            session.run(None, feeds[key])  # The file before it has emptied the caches.
            for _ in range(_CALLS_A_TURN):
                started = _clock()
                session.run(None, feeds[key])
                times[key].append(_clock() - started)
    return {key: 1000 * float(np.quantile(values, _QUANTILE)) for key, values in times.items()}


def _one_image(session: Any) -> dict[str, np.ndarray]:
    (image,) = session.get_inputs()
    return {image.name: np.random.default_rng(0).standard_normal((1, *image.shape[1:]), np.float32)}
