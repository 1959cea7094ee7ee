"""The Prefect server of a command: the user's, or one on loopback for as long as the command lasts."""

import os
import socket
import subprocess
import sys
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from stillroom.core.errors import StillroomError
from stillroom.flows.orchestration.prefect_internals import send_pending_events

_START_SECONDS = 180
_SERVER_MODULE = "stillroom.flows.orchestration.prefect_server_main"


@contextmanager
def connected(state: Path, meanwhile: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Flows can run within this. `meanwhile` is called while a server of our own starts."""
    if os.environ.get("PREFECT_API_URL"):
        require_server()
        yield
        return
    with _local_server(log := state / "prefect" / "server.log") as (server, url):
        meanwhile()
        from prefect.settings import PREFECT_API_URL, temporary_settings

        if not _wait_until_healthy(server, url):
            raise StillroomError(f"The local Prefect server did not start. See {log}.")
        with temporary_settings({PREFECT_API_URL: url}):
            require_server()
            try:
                yield
            finally:
                send_pending_events()


def require_server() -> None:
    from prefect import get_client

    try:
        client = get_client(sync_client=True)
    except (ImportError, ValueError) as error:  # Such as a SOCKS proxy, for which httpx needs another package.
        raise StillroomError(f"Prefect's client cannot start: {error}") from None
    with client:
        if problem := client.api_healthcheck():
            raise StillroomError(f"PREFECT_API_URL: no Prefect server answers at {client.api_url}: {problem}")


@contextmanager
def _local_server(log: Path) -> Iterator[tuple[subprocess.Popen[bytes], str]]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    log.parent.mkdir(parents=True, exist_ok=True)
    with log.open("wb") as file:
        server = subprocess.Popen(
            [sys.executable, "-P", "-m", _SERVER_MODULE, str(port)],
            stdin=subprocess.PIPE,
            stdout=file,
            stderr=file,
            env=os.environ | {"PREFECT_UI_ENABLED": "false"},
            start_new_session=True,  # Ctrl-C must leave it up long enough to be told that the flow ended.
        )
    try:
        yield server, f"http://127.0.0.1:{port}/api"
    finally:
        server.communicate()  # Closes its input, which ends it.


def _wait_until_healthy(server: subprocess.Popen[bytes], url: str) -> bool:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    deadline = time.monotonic() + _START_SECONDS
    while server.poll() is None and time.monotonic() < deadline:
        with suppress(OSError), direct.open(f"{url}/health", timeout=5):
            return True
        time.sleep(0.1)
    return False
