"""A progress bar on a terminal, and an occasional log line elsewhere."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from stillroom.core.contracts.score_kind import ScoreKind

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_LINES = 20


class Meter:
    def __init__(self, bar: Progress, title: str, steps: int, done: int) -> None:
        self._bar, self._title, self._last_score = bar, title, ""
        self._task = bar.add_task(title, total=steps, completed=done, status="")
        self._last_line = time.monotonic()

    def reach(self, step: float) -> None:
        self._bar.update(self._task, completed=step)

    def show(self, record: dict[str, Any], figure: str, kind: ScoreKind) -> None:
        status = f"epoch {record['epoch']}"
        if scores := [member[figure] for member in record["members"].values() if figure in member]:
            score = kind.validation_text(max(scores))
            self._last_score = f", {score} at {status}"
            status += f", {score}"
        else:
            status += self._last_score
        self._bar.update(self._task, status=status)
        if self._bar.disable and time.monotonic() - self._last_line > _SECONDS_BETWEEN_LINES:
            log.info("%s: %s", self._title, status)
            self._last_line = time.monotonic()


@contextmanager
def progress_bar(title: str, steps: int, done: int, hidden: bool) -> Iterator[Meter]:
    console = Console(stderr=True)
    name, status = TextColumn("{task.description}", markup=False), TextColumn("{task.fields[status]}")
    columns = name, BarColumn(), TaskProgressColumn(), TimeRemainingColumn(), status
    with Progress(*columns, console=console, transient=True, disable=hidden or not console.is_terminal) as bar:
        yield Meter(bar, title, steps, done)
