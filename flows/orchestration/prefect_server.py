"""A Prefect server on loopback for the length of one command."""

import os
import socket
import subprocess
import sys
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from stillroom.core.errors import StillroomError

_START_SECONDS = 180

# It ends when its standard input closes, which happens however we end, SIGKILL included. Prefect's own
# temporary server would be left behind.
_PROGRAM = """
import gc, os, sys, threading
gc.disable()
threading.Thread(target=lambda: (os.read(0, 1), os._exit(0)), daemon=True).start()
import uvicorn
from prefect.server.api.server import create_app
app = create_app(ephemeral=True, final=True)
gc.freeze()
gc.enable()
uvicorn.run(app, host="127.0.0.1", port=int(sys.argv[1]), log_level="error")
"""


class Server:
    """Starts at once, and gets ready while the caller does other work."""

    def __init__(self, state: Path) -> None:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        self.url, self._log = f"http://127.0.0.1:{port}/api", state / "prefect" / "server.log"
        self._log.parent.mkdir(parents=True, exist_ok=True)
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _PROGRAM, str(port)],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                env=os.environ | {"PREFECT_UI_ENABLED": "false"},
                start_new_session=True,  # Ctrl-C must leave it up long enough to be told that the flow ended.
            )

    def wait(self) -> str:
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        deadline = time.monotonic() + _START_SECONDS
        while self._process.poll() is None and time.monotonic() < deadline:
            with suppress(OSError), direct.open(f"{self.url}/health", timeout=5):
                return self.url
            time.sleep(0.1)
        raise StillroomError(f"The local Prefect server did not start. See {self._log}.")

    def stop(self) -> None:
        self._process.communicate()


@contextmanager
def local_server(state: Path) -> Iterator[Server | None]:
    """None when PREFECT_API_URL names a server already."""
    server = None if os.environ.get("PREFECT_API_URL") else Server(state)
    try:
        yield server
    finally:
        if server:
            server.stop()
