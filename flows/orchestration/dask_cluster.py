"""Sends a flow's submitted steps to a Dask cluster."""

from typing import Any

from stillroom.core.errors import StillroomError


def task_runner(scheduler: str | None) -> Any:
    """None, for Prefect's own, without a scheduler."""
    if scheduler is None:
        return None
    try:
        from distributed import Client
        from prefect_dask import DaskTaskRunner
    except ImportError:
        raise StillroomError("runtime.scheduler needs prefect-dask. Install it: pip install prefect-dask") from None
    try:
        Client(scheduler, timeout=10, set_as_default=False).close()
    except (OSError, ValueError) as error:
        raise StillroomError(f"runtime.scheduler: no Dask scheduler answers at {scheduler}: {error}") from None
    return DaskTaskRunner(address=scheduler)
