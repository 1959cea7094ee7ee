"""The time for one image as a model is deployed, on one thread."""

import sys
import time
from collections.abc import Callable, Mapping
from functools import partial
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
    """Milliseconds for each ONNX file, under ONNX Runtime."""
    sessions = {key: open_session(file, threads=1) for key, file in files.items()}
    return _in_turns({key: partial(each.run, None, _one_image(each)) for key, each in sessions.items()}, _clock)


def wall_times(calls: Mapping[Key, Callable[[], object]]) -> dict[Key, float]:
    """Milliseconds for each call, of runtimes that may work in another thread or process."""
    return _in_turns(calls, time.perf_counter)


def _in_turns(calls: Mapping[Key, Callable[[], object]], clock: Callable[[], float]) -> dict[Key, float]:
    """They take turns, so that a busy spell falls on all alike."""
    times: dict[Key, list[float]] = {key: [] for key in calls}
    deadline = clock() + _SECONDS_A_FILE * len(calls)
    for turn in range(_MOST_TURNS):
        if turn >= _FEWEST_TURNS and clock() > deadline:
            break
        for key, call in calls.items():
            call()  # The one before it has emptied the caches.
            for _ in range(_CALLS_A_TURN):
                started = clock()
                call()
                times[key].append(clock() - started)
    return {key: 1000 * float(np.quantile(values, _QUANTILE)) for key, values in times.items()}


def _one_image(session: Any) -> dict[str, np.ndarray]:
    (image,) = session.get_inputs()
    return {image.name: np.random.default_rng(0).standard_normal((1, *image.shape[1:]), np.float32)}
