"""Settings of the C allocator and of the garbage collector, for processes that are Stillroom's own."""

import atexit
import ctypes
import gc
import sys

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_USUAL_THRESHOLDS, _OBJECTS_BETWEEN_RARE_COLLECTIONS = gc.get_threshold(), 100_000


def keep_freed_memory() -> None:
    """Stop glibc from handing each step's activations back to the kernel, only to fault them in again."""
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None
    if mallopt:
        mallopt(_TRIM_THRESHOLD, 1 << 30)
        mallopt(_MMAP_THRESHOLD, 1 << 28)


def collect_rarely() -> None:
    """Spare the collector its passes over the million objects that importing torch and MLflow makes, also at exit.

    They take about a third of a run in which all is cached.
    """
    gc.set_threshold(_OBJECTS_BETWEEN_RARE_COLLECTIONS)
    atexit.register(gc.freeze)


def collect_as_usual() -> None:
    """Call this before work with tensors, of which a reference cycle can hold large ones."""
    if gc.get_threshold()[0] == _OBJECTS_BETWEEN_RARE_COLLECTIONS:
        gc.set_threshold(*_USUAL_THRESHOLDS)
