"""MLflow runs. Each is written to an outbox first, so a server that is away loses nothing and stops nothing."""

import logging
import os
import re
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from stillroom.core.errors import StillroomError
from stillroom.core.files import read_json, write_json
from stillroom.flows.orchestration.variables import tracking_uri

log = logging.getLogger(__name__)

_OUTBOX_VERSION = 1
_SECONDS_BETWEEN_SENDS = 10
_SECONDS_AFTER_FAILURE = 60
_METRICS_A_CALL, _PARAMS_A_CALL = 1000, 100


def _now() -> int:
    return int(1000 * time.time())


def flattened(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Dotted keys, in the characters that MLflow allows."""
    for key, value in values.items():
        name = prefix + re.sub(r"[^\w\-./ ]|\.\.|//|^/|/$", "_", str(key))
        if isinstance(value, Mapping) and value:
            yield from flattened(value, f"{name}.")
        else:
            yield name[:250], value


@dataclass
class Run:
    """A run, with whatever about it has not been delivered yet."""

    name: str
    parent: str | None = None
    id: str = field(default_factory=lambda: uuid.uuid4().hex)
    started: int = field(default_factory=_now)
    ended: int | None = None
    status: str = "RUNNING"
    tags: dict[str, str] = field(default_factory=dict)
    params: dict[str, str] = field(default_factory=dict)
    metrics: list[tuple[str, float, int, int]] = field(default_factory=list)
    artifacts: list[str] = field(default_factory=list)
    model: str | None = None
    version: int = _OUTBOX_VERSION

    def log_params(self, values: Mapping[str, Any]) -> None:
        self.params |= {key: str(value)[:6000] for key, value in flattened(values)}

    def log_metrics(self, values: Mapping[str, Any], step: int = 0) -> None:
        numbers = ((key, value) for key, value in flattened(values) if isinstance(value, int | float))
        self.metrics += [(key, float(value), _now(), step) for key, value in numbers]


class Tracker:
    """Make one only while holding the project's lock: it takes runs left open for those of a dead process."""

    def __init__(self, state: Path) -> None:
        self._state, self._outbox = state, state / "outbox"
        self._runs: dict[str, Run] = {}
        self._remote: dict[str, str] = {}
        self._next_send, self._is_away = 0.0, False
        for path in sorted(self._outbox.glob("[!.]*.json")):
            with suppress(StillroomError, TypeError):
                run = Run(**read_json(path))
                run.status = "KILLED" if run.status == "RUNNING" else run.status
                self._runs[run.id] = run

    @contextmanager
    def run(self, run: Run) -> Iterator[Run]:
        self._runs[run.id] = run
        self.save(run)
        try:
            yield run
            run.status = "FINISHED" if run.status == "RUNNING" else run.status
        except BaseException as error:
            run.status = "FAILED" if isinstance(error, Exception) else "KILLED"
            raise
        finally:
            run.ended = _now()
            with suppress(OSError):  # A full disk is reported by the step that met it.
                self.save(run, at_once=run.parent is None)

    def save(self, run: Run, at_once: bool = False) -> None:
        """Note the run's news, and deliver all news if it is time."""
        write_json(self._path(run), asdict(run))
        if at_once or time.monotonic() >= self._next_send:
            try:
                for pending in sorted(self._runs.values(), key=lambda run: (run.parent is not None, run.started)):
                    self._deliver(pending)
                self._next_send, self._is_away = time.monotonic() + _SECONDS_BETWEEN_SENDS, False
            except Exception as error:  # Each kind of store has errors of its own.
                if not self._is_away:
                    log.warning("MLflow did not take the records; they are kept for later. %.200s", error)
                self._next_send, self._is_away = time.monotonic() + _SECONDS_AFTER_FAILURE, True

    def _path(self, run: Run) -> Path:
        return self._outbox / f"{run.id}.json"

    @cached_property
    def _client(self) -> Any:
        from mlflow import MlflowClient

        return MlflowClient(tracking_uri(self._state))

    @cached_property
    def _experiment(self) -> str:
        name = os.environ.get("MLFLOW_EXPERIMENT_NAME", "stillroom")
        if found := self._client.get_experiment_by_name(name):
            return found.experiment_id
        is_served = self._client.tracking_uri.startswith(("http", "databricks"))
        return self._client.create_experiment(name, None if is_served else (self._state / "mlartifacts").as_uri())

    def _find(self, local: str) -> str | None:
        """MLflow's id for one of our runs. It is looked up by tag, so a retried delivery makes no twin."""
        if local not in self._remote:
            for found in self._client.search_runs([self._experiment], f"tags.`stillroom.id` = '{local}'"):
                self._remote[local] = found.info.run_id
        return self._remote.get(local)

    def _deliver(self, run: Run) -> None:
        from mlflow.entities import Metric, Param, RunTag

        client = self._client
        if not (remote := self._find(run.id)):
            tags = {"stillroom.id": run.id}
            if run.parent and (parent := self._find(run.parent)):
                tags["mlflow.parentRunId"] = parent
            remote = self._remote[run.id] = client.create_run(self._experiment, run.started, tags, run.name).info.run_id
        params, tags_now = (
            [Param(*item) for item in run.params.items()],
            [RunTag(*item) for item in run.tags.items()],
        )
        for start in range(0, len(params), _PARAMS_A_CALL):
            client.log_batch(remote, params=params[start : start + _PARAMS_A_CALL])
        for start in range(0, len(run.metrics), _METRICS_A_CALL):
            client.log_batch(remote, [Metric(*metric) for metric in run.metrics[start : start + _METRICS_A_CALL]])
        if tags_now:
            client.log_batch(remote, tags=tags_now)
        for artifact in filter(Path.is_file, map(Path, run.artifacts)):
            client.log_artifact(remote, str(artifact))
        if run.model and Path(run.model).is_dir():
            from stillroom.flows.tracking.logged_model import log_student

            log_student(client, self._experiment, remote, Path(run.model))
        run.params, run.tags, run.metrics, run.artifacts, run.model = {}, {}, [], [], None
        if run.status == "RUNNING":
            write_json(self._path(run), asdict(run))
        else:
            client.set_terminated(remote, run.status, run.ended)
            self._path(run).unlink(missing_ok=True)
            del self._runs[run.id]
