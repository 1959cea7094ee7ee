"""Keeps a training to its deadline by leaving out steps, evenly. The rate follows its whole schedule all the same."""

import time
from collections import deque

_LEAST_TIMED, _MOST_TIMED = 8, 100
_LEAST_SHARE = 0.1
"""However late it is, a training takes this share of its steps."""


class Pace:
    def __init__(self, steps: int, deadline: float | None) -> None:
        """`deadline` is a value of `time.time`."""
        self._steps, self._deadline, self._credit = steps, deadline, 0.0
        self._starts: deque[float] = deque(maxlen=_MOST_TIMED)

    def takes(self, step: int, is_needed: bool = False) -> bool:
        """Ask before each step, in order."""
        if self._deadline is None:
            return True
        now, share = time.time(), 1.0
        if len(self._starts) >= _LEAST_TIMED:
            wanted = (self._steps - step) * (now - self._starts[0]) / len(self._starts)
            share = min(1, max(_LEAST_SHARE, (self._deadline - now) / max(wanted, 1e-9)))
        self._credit += share
        if self._credit < 1 and not is_needed:
            return False
        self._credit -= 1
        self._starts.append(now)
        return True
