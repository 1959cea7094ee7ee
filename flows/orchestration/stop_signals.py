"""Ctrl-C and SIGTERM raise `KeyboardInterrupt`.

Python drops what a handler raises inside a finaliser, so the request is also remembered, and raised again at the
next step or epoch.
"""

import signal
import threading
from types import FrameType

_listening, _requested = threading.Event(), threading.Event()


def listen() -> None:
    _listening.set()
    _requested.clear()
    signal.signal(signal.SIGTERM, _interrupt)
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:  # A shell's background jobs ignore it.
        signal.signal(signal.SIGINT, _interrupt)


def listen_in_flow() -> None:
    """Prefect takes SIGTERM over when a flow starts."""
    if _listening.is_set() and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, _interrupt)


def raise_if_asked() -> None:
    if _requested.is_set():
        raise KeyboardInterrupt


def _interrupt(number: int, frame: FrameType | None) -> None:
    _requested.set()
    raise KeyboardInterrupt
