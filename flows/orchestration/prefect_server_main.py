"""The program of the local Prefect server. Its one argument is the port.

It ends when its standard input closes, which happens however its parent ends, SIGKILL included. Prefect's own
temporary server would be left behind.
"""

import os
import sys
import threading

import uvicorn

from stillroom.flows.orchestration.prefect_internals import server_app


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)  # At once: the next command may already want the database.


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    uvicorn.run(server_app(), host="127.0.0.1", port=int(sys.argv[1]), log_level="error")
