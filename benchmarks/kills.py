"""Kills `stillroom run` at random moments, and compares its end with an unbroken run's.

python benchmarks/kills.py [portfolio] [auto] [mrs]
"""

import itertools
import random
import re
import signal
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import psutil
from recording import add_records

from stillroom.core.files import dump_yaml

RECORDS = Path(__file__).with_name("records") / "kills.json"
KILLS_FOR_EACH, LONGEST_WAIT = 6, 2
"""A kill comes up to this many seconds after a step that is drawn at random. The first comes during the start-up,
when MLflow has begun to make its database."""
_SMALL = {"data": {"per_class": 60}, "train": {"epochs": 10, "batch_size": 32}, "teacher": {"model": "convnet"}}
PROJECTS = {
    "portfolio": _SMALL | {"recipe": "modreduce", "search": {"strategy": "portfolio"}},
    "auto": _SMALL | {"recipe": "modreduce", "search": {"strategy": "auto"}},
    "mrs": _SMALL | {"teacher": None, "recipe": "teacher-free", "search": {"strategy": "mrs", "budget": 3.25}},
}
_COMMAND = (sys.executable, "-m", "stillroom", "run")
_COMPARED = ("student/model.safetensors", "baseline/model.safetensors", "search/trials.csv", "export/model.safetensors")


def is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def kill_once(folder: Path, number: signal.Signals, steps: int, delay: float) -> dict[str, Any]:
    log = folder / "log"
    with log.open("w") as file:
        command = psutil.Popen(_COMMAND, cwd=folder, stderr=file, preexec_fn=_hear_interrupts)
    database = folder / ".stillroom/mlflow.db"
    while command.poll() is None and (len(_steps(log.read_text())) < steps or not database.exists()):
        time.sleep(0.05)
    time.sleep(delay)
    if command.poll() is not None:
        return {"signal": None, "status": command.returncode}
    helpers, last = command.children(True), ["start-up", *_steps(log.read_text())][-1]
    command.send_signal(number)
    try:
        status = int(command.wait(120))
    except psutil.TimeoutExpired:
        command.kill()
        raise SystemExit(f"{number.name} after {last} did not stop the run:\n{log.read_text()}") from None
    deadline = time.monotonic() + 20
    while any(map(is_alive, helpers)) and time.monotonic() < deadline:
        time.sleep(0.1)
    return {"signal": number.name, "after": last, "status": status, "strays": sum(map(is_alive, helpers))}


def _steps(log: str) -> list[str]:
    return re.findall(r"^([^:\n]+).*: (?:done|cached)", log, re.M)


def _hear_interrupts() -> None:
    """A shell starts its background jobs deaf to Ctrl-C."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def trial(params: dict[str, Any], root: Path, generator: random.Random) -> dict[str, Any]:
    whole, broken = root / "whole", root / "broken"
    for folder in (whole, broken):
        folder.mkdir()
        (folder / "params.yaml").write_text(dump_yaml(params))
    signals = itertools.cycle((signal.SIGKILL, signal.SIGTERM, signal.SIGINT))
    steps = _steps(subprocess.run(_COMMAND, cwd=whole, check=True, capture_output=True, text=True).stderr)
    places = [0, *sorted(generator.sample(range(1, len(steps)), KILLS_FOR_EACH - 1))]
    kills = [kill_once(broken, next(signals), place, generator.uniform(0, LONGEST_WAIT)) for place in places]
    subprocess.run(_COMMAND, cwd=broken, check=True)
    with closing(sqlite3.connect(broken / ".stillroom/mlflow.db")) as runs:
        statuses = Counter(status for (status,) in runs.execute("select status from runs"))
    same = {name: len({(f / "artifacts" / name).read_bytes() for f in (whole, broken)}) == 1 for name in _COMPARED}
    return {"kills": kills, "same_as_unbroken": same, "mlflow_runs": statuses}


def main(*names: str) -> None:
    for name in names or PROJECTS:
        with tempfile.TemporaryDirectory() as folder:
            outcome = trial(PROJECTS[name], Path(folder), random.Random(name))
        add_records(RECORDS, {name: outcome})


if __name__ == "__main__":
    main(*sys.argv[1:])
