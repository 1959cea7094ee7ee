"""Lets the stages of one `dvc repro` share one import of torch, MLflow and Prefect, on Linux.

The first stage leaves a process behind, which imports them and lasts as long as DVC does. Each stage runs in a
fork of it, on the stage's own streams, while the command that DVC started passes signals on and waits. Only
libraries are shared: each fork imports the pipeline, plugins and users' models afresh.
"""

import gc
import importlib
import json
import os
import select
import signal
import socket
import struct
import sys
from contextlib import suppress
from hashlib import sha256
from types import FrameType

import psutil

from stillroom.flows.tracking.dvc_process import dvc_process, remember_caller

_LIBRARIES = (
    "torch",
    "torch._dynamo",  # The first optimizer would import it.
    "mlflow.store.tracking.sqlalchemy_store",
    "prefect.transactions",
    "prefect.context",
    "scipy.optimize",
)
_STREAMS = (0, 1, 2)
_STAGE = "DVC_STAGE"
_LONGEST_MESSAGE = 1 << 18
_POLL_SECONDS = 0.05


def hand_over(arguments: list[str]) -> list[str]:
    """Returns only in a process that is to run a command, and gives that command's arguments.

    That is the calling process itself wherever sharing cannot work.
    """
    if sys.platform != "linux" or "TORCHELASTIC_RUN_ID" in os.environ or not (dvc := dvc_process()):
        return arguments
    remember_caller()
    with suppress(OSError), _socket() as listener:  # The address is in use from the second stage on.
        listener.bind(_address())
        listener.listen()
        if _is_detached_fork():
            return _serve(listener, dvc)
    with suppress(OSError):
        connection = _socket()
        connection.connect(_address())
        if _is_ours(connection):
            socket.send_fds(connection, [json.dumps([os.environ.get(_STAGE, ""), arguments]).encode()], _STREAMS)
            if worker := connection.recv(_LONGEST_MESSAGE):
                sys.exit(_attend(connection, int(worker)))
    return arguments


def _socket() -> socket.socket:
    return socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)


def _address() -> str:
    """Libraries read the environment as they are imported, so stages that differ in it share nothing."""
    variables = sorted(item for item in os.environ.items() if item[0] != _STAGE)
    return "\0stillroom-" + sha256(ascii([sys.executable, sys.path, os.getcwd(), variables]).encode()).hexdigest()


def _is_ours(connection: socket.socket) -> bool:
    """An abstract address is open to every user of the machine."""
    _, user, _ = struct.unpack("iII", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    return user == os.geteuid()


def _is_detached_fork() -> bool:
    """The fork has its own session, so a terminal's Ctrl-C reaches a stage once, through the waiting command."""
    if os.fork():
        return False
    os.setsid()
    nowhere = os.open(os.devnull, os.O_RDWR)
    for stream in _STREAMS:
        os.dup2(nowhere, stream)
    return True


def _serve(listener: socket.socket, dvc: psutil.Process) -> list[str]:
    """Returns in each fork. The serving process itself ends here, whatever happens."""
    server = os.getpid()
    try:
        for name in _LIBRARIES:
            with suppress(ImportError):
                importlib.import_module(name)
        gc.freeze()
        while True:
            if not dvc.is_running() or dvc.status() == psutil.STATUS_ZOMBIE:
                sys.exit()
            if select.select([listener], [], [], _POLL_SECONDS)[0]:
                with suppress(ConnectionError), listener.accept()[0] as connection:
                    if _is_ours(connection) and (arguments := _fork_for(connection)) is not None:
                        return arguments
    finally:
        if os.getpid() == server:
            os._exit(0)


def _fork_for(connection: socket.socket) -> list[str] | None:
    """The arguments in the fork, and None in the serving process once the fork has ended."""
    message, streams, _, _ = socket.recv_fds(connection, _LONGEST_MESSAGE, len(_STREAMS))
    if not message:
        return None
    if not (worker := os.fork()):
        for source, target in zip(streams, _STREAMS, strict=True):
            os.dup2(source, target)
    for stream in streams:
        os.close(stream)
    if not worker:
        os.environ[_STAGE], arguments = json.loads(message)
        return arguments
    with suppress(ConnectionError):
        connection.send(str(worker).encode())
    while not (ended := os.waitpid(worker, os.WNOHANG))[0]:
        if select.select([connection], [], [], _POLL_SECONDS)[0]:  # The command was killed, so the stage is too.
            os.kill(worker, signal.SIGKILL)
    connection.send(str(os.waitstatus_to_exitcode(ended[1])).encode())
    return None


def _attend(connection: socket.socket, worker: int) -> int:
    """Stand in for `worker` until it ends, and give its exit status as a shell would."""

    def pass_on(number: int, frame: FrameType | None = None) -> None:
        with suppress(ProcessLookupError):
            os.kill(worker, number)

    def suspend(number: int, frame: FrameType | None) -> None:
        pass_on(signal.SIGSTOP)
        os.kill(os.getpid(), signal.SIGSTOP)
        pass_on(signal.SIGCONT)

    signal.signal(signal.SIGINT, pass_on)
    signal.signal(signal.SIGTERM, pass_on)
    signal.signal(signal.SIGTSTP, suspend)
    answer = b""
    with suppress(OSError):
        answer = connection.recv(_LONGEST_MESSAGE)
    if not answer:  # The serving process was killed, and nobody would watch the stage.
        pass_on(signal.SIGKILL)
    status = int(answer or -signal.SIGKILL)
    return status if status >= 0 else 128 - status
