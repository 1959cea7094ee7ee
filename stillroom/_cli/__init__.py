"""The command line. Commands import what they need when they run, so that `--help` is quick."""

import errno
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from functools import partial
from types import FrameType

from cyclopts import App, CycloptsError

import stillroom
from stillroom._cli import inspecting, running, scaffold
from stillroom.core.errors import StillroomError
from stillroom.flows.orchestration import variables

app = App(name="stillroom", help="Distil a small image classifier from a large one.", version=stillroom.__version__)
for _command in (
    scaffold.init,
    running.check,
    running.run,
    running.stage,
    running.compare,
    running.schedule,
    inspecting.predict,
    inspecting.plugins,
    inspecting.layers,
    inspecting.ui,
):
    app.command(_command)


class _Plain(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()


class _ToStderr(logging.Handler):
    """Looks `sys.stderr` up each time, since a progress bar swaps it."""

    def emit(self, record: logging.LogRecord) -> None:
        print(self.format(record), file=sys.stderr, flush=True)


def _interrupt(number: int, frame: FrameType | None) -> None:
    raise KeyboardInterrupt


def _interrupt_again(lost: "sys.UnraisableHookArgs") -> None:
    """Python drops what a signal handler raises inside a finaliser, and the run would go on."""
    if lost.exc_type.__name__ in ("KeyboardInterrupt", "TerminationSignal"):  # The second is Prefect's.
        threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGTERM)).start()
    else:
        sys.__unraisablehook__(lost)


def main(arguments: Sequence[str] | None = None) -> None:
    handler, log = _ToStderr(), logging.getLogger("stillroom")
    handler.setFormatter(_Plain())
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.INFO)
    variables.prepare()
    variables.postpone_collection()
    signal.signal(signal.SIGTERM, _interrupt)
    sys.unraisablehook = _interrupt_again
    try:
        if arguments is None and sys.argv[1:2] == ["stage"]:
            from stillroom._cli.warm import hand_over

            arguments = hand_over(sys.argv[1:])
        command, bound, _ = app.parse_args(arguments, exit_on_error=False, print_error=True)
        _launch(partial(command, *bound.args, **bound.kwargs))
    except CycloptsError:
        sys.exit(2)
    except StillroomError as error:
        _fail(str(error))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            _fail("The disk is full. Free some space and run the same command again; finished work is kept.")
        if error.filename is None:
            raise
        _fail(f"{error.filename}: {error.strerror}.")
    except KeyboardInterrupt:
        print("Stopped. Run the same command again to go on from here.", file=sys.stderr)
        sys.exit(130)


def _launch(command: Callable[[], None]) -> None:
    if "TORCHELASTIC_RUN_ID" in os.environ:
        from stillroom.flows.orchestration.torchrun import lead_or_follow

        lead_or_follow(command)
    else:
        command()


def _fail(message: str) -> None:
    print(f"error: {message}", file=sys.stderr)
    sys.exit(2)
