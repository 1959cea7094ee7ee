"""Where a project keeps its state, and what must be set before the orchestrators are imported."""

import atexit
import gc
import os
from pathlib import Path

_DEFAULTS = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "DO_NOT_TRACK": "true",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "DVC_NO_ANALYTICS": "1",
    # Stillroom reports progress and errors itself.
    "PREFECT_LOGGING_LEVEL": "CRITICAL",
    "MLFLOW_LOGGING_LEVEL": "ERROR",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    # An absent tracking server must not hold training up; the records wait in the outbox.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "20",
}
_USUAL_THRESHOLDS, _OBJECTS_BETWEEN_SWEEPS = gc.get_threshold(), 200_000


def state_folder() -> Path:
    return Path(os.environ.get("STILLROOM_HOME") or ".stillroom").resolve()


def prepare() -> None:
    """Set whatever the user has not."""
    for name, value in (_DEFAULTS | {"PREFECT_HOME": str(state_folder() / "prefect")}).items():
        os.environ.setdefault(name, value)


def tracking_uri(state: Path) -> str:
    return os.environ.get("MLFLOW_TRACKING_URI") or f"sqlite:///{(state / 'mlflow.db').as_posix()}"


def postpone_collection() -> None:
    """Importing torch, MLflow and Prefect makes millions of objects. Sweeping them takes a quarter of a start."""
    gc.set_threshold(_OBJECTS_BETWEEN_SWEEPS)
    atexit.register(gc.freeze)


def resume_collection() -> None:
    """Call this before real work, whose garbage may hold tensors."""
    if gc.get_threshold()[0] == _OBJECTS_BETWEEN_SWEEPS:
        gc.freeze()
        gc.set_threshold(*_USUAL_THRESHOLDS)
