"""Where a project keeps its state, and what must be set before the orchestrators are imported."""

import os
from pathlib import Path

from stillroom.flows.orchestration.dvc_experiments import workspace

_DEFAULTS = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "DO_NOT_TRACK": "true",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "DVC_NO_ANALYTICS": "1",
    # MLflow would put the working folder's pyproject.toml and uv.lock into the logged model.
    "MLFLOW_UV_AUTO_DETECT": "false",
    # Stillroom reports progress and errors itself.
    "PREFECT_LOGGING_LEVEL": "CRITICAL",
    "MLFLOW_LOGGING_LEVEL": "ERROR",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    # An absent tracking server must not hold training up; the records wait in the outbox.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "20",
}
_LOOPBACK = ("127.0.0.1", "localhost")


def state_folder() -> Path:
    return (workspace() / (os.environ.get("STILLROOM_HOME") or ".stillroom")).resolve()


def prepare() -> None:
    """Set whatever the user has not."""
    for name, value in (_DEFAULTS | {"PREFECT_HOME": str(state_folder() / "prefect")}).items():
        os.environ.setdefault(name, value)
    _bypass_proxy_for_loopback()


def _bypass_proxy_for_loopback() -> None:
    """A proxy cannot reach the servers on this machine."""
    # Where no variable names a proxy, NO_PROXY alone would switch off the system's proxies on macOS and Windows.
    if not any(name.lower() in ("http_proxy", "https_proxy", "all_proxy") for name in os.environ):
        return
    direct = os.environ.get("no_proxy") or os.environ.get("NO_PROXY") or ""
    if direct != "*":
        hosts = dict.fromkeys([*filter(None, direct.split(",")), *_LOOPBACK])
        os.environ.update(dict.fromkeys(("no_proxy", "NO_PROXY"), ",".join(hosts)))


def tracking_uri(state: Path) -> str:
    return os.environ.get("MLFLOW_TRACKING_URI") or f"sqlite:///{(state / 'mlflow.db').as_posix()}"
