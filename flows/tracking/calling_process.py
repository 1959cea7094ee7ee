"""Who started this command, so that the stages of one `dvc repro` can be told from those of another."""

import os
from contextlib import suppress
from pathlib import Path

import psutil


def caller() -> str:
    """The DVC process that started this stage, or else the shell or script that did."""
    process = _dvc_process() or psutil.Process().parent()
    return f"{process.pid} {process.create_time()}" if process else ""


def _dvc_process() -> psutil.Process | None:
    with suppress(psutil.Error):
        for process in psutil.Process().parents() if "DVC_ROOT" in os.environ else []:
            if any(Path(word).stem == "dvc" for word in process.cmdline()[:3]):
                return process
    return None
