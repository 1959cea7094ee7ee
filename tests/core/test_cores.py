import subprocess
import sys
import time

import psutil
import pytest
import torch

from stillroom.core import cores


@pytest.mark.parametrize(
    ("now", "most", "free", "expected"),
    [
        (2, 2, (1.95, 1.9), 2),
        (2, 2, (1.9, 0.9), 2),  # One busy moment.
        (2, 2, (1.0, 0.9), 1),
        (2, 2, (0.1, 0.0), 1),
        (1, 2, (1.5, 1.6), 1),
        (1, 2, (1.8, 1.9), 2),
        (8, 8, (13, 14), 8),  # A core's second thread is free.
        (8, 8, (5, 4.8), 5),
    ],
)
def test_threads_follow_the_free_cores(now, most, free, expected):
    assert cores.threads_for(now, most, free) == expected


@pytest.mark.skipif(psutil.cpu_count() > 8, reason="it would take too many processes to fill the cores")
@pytest.mark.parametrize(("stated", "expected"), [(None, 1), (2, 2)])
def test_threads_are_given_up_beside_busy_processes_unless_stated(stated, expected, monkeypatch):
    monkeypatch.setattr(cores, "_watch", cores._Watch())
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    others = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(psutil.cpu_count())]
    try:
        with cores.shared(stated):
            deadline = time.monotonic() + (1.2 if stated else 10)
            while torch.get_num_threads() == 2 and time.monotonic() < deadline:
                time.sleep(0.05)
                cores.pace()
            assert torch.get_num_threads() == expected
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)
        for other in others:
            other.kill()
            other.wait()
