"""The pipeline as a Prefect flow, whole or one stage at a time."""

import logging
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from stillroom.core.errors import StillroomError, did_you_mean
from stillroom.flows.caching.dvc_file import sync_dependencies
from stillroom.flows.orchestration.lock import locked
from stillroom.flows.orchestration.prefect_server import Server, local_server
from stillroom.flows.project import Project
from stillroom.flows.stages import compare, data, evaluate, search, students, teacher
from stillroom.flows.tracking.pipeline_run import PipelineRun, open_pipeline_run

log = logging.getLogger(__name__)

STAGES: dict[str, Callable[[PipelineRun], None]] = {
    "data": data.run,
    "teacher": teacher.run,
    "baseline": students.run_baseline,
    "search": search.run,
    "distill": students.run_distill,
    "evaluate": evaluate.run,
}


def run_stages(pipeline: PipelineRun, names: Sequence[str] = tuple(STAGES)) -> None:
    if views := pipeline.project.settings.runtime.views:
        log.warning("runtime.views: each image has only %d views, which can cost accuracy.", views)
    for name in names:
        STAGES[name](pipeline)


def run_pipeline(project: Project, server: Server | None) -> None:
    with open_pipeline_run(project, "pipeline") as pipeline:
        as_flow("stillroom", project, server, lambda: run_stages(pipeline))


def run_comparison(project: Project, server: Server | None, specs: Sequence[str], seeds: int) -> dict[str, Any]:
    recipes = compare.load_recipes(project, specs)
    with open_pipeline_run(project, "compare") as pipeline:
        return as_flow("stillroom-compare", project, server, lambda: compare.run(pipeline, recipes, seeds))


def run_stage(project: Project, name: str) -> None:
    """Starting a server for each stage would take longer than many stages do, so one is used only if the
    user has named it or a cluster needs it."""
    if name not in STAGES:
        raise StillroomError(f'No stage "{name}". {did_you_mean(name, STAGES)}')
    with ExitStack() as stack:
        stack.enter_context(locked(project.state))
        if "DVC_ROOT" in os.environ:
            sync_dependencies(project, Path("dvc.yaml"))
        pipeline = stack.enter_context(open_pipeline_run(project, "pipeline", name))
        if os.environ.get("PREFECT_API_URL") or (name == "search" and project.settings.runtime.scheduler):
            server = stack.enter_context(local_server(project.state))
            as_flow(f"stillroom-{name}", project, server, lambda: run_stages(pipeline, [name]))
        else:
            run_stages(pipeline, [name])


def as_flow(name: str, project: Project, server: Server | None, body: Callable[[], Any]) -> Any:
    from prefect import flow
    from prefect.settings import PREFECT_API_URL, temporary_settings

    def run() -> Any:
        return body()

    with temporary_settings({PREFECT_API_URL: server.wait()} if server else {}):
        if server is None:
            require_server()
        runner = task_runner(project.settings.runtime.scheduler)
        try:
            return flow(name=name, task_runner=runner, persist_result=False)(run)()
        finally:
            _flush_events()


def require_server() -> None:
    from prefect import get_client

    with get_client(sync_client=True) as client:
        if error := client.api_healthcheck():
            raise StillroomError(f"PREFECT_API_URL: no Prefect server answers at {client.api_url}: {error}")


def _flush_events() -> None:
    """Task states travel as events, which must arrive before our server goes."""
    from prefect.events.worker import EventsWorker

    EventsWorker.drain_all(timeout=10)


def task_runner(scheduler: str | None) -> Any:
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
