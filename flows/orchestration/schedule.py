"""The pipeline as a Prefect deployment."""

import os
from collections.abc import Sequence
from pathlib import Path

from prefect import flow
from prefect.types.entrypoint import EntrypointType

from stillroom.core.errors import StillroomError
from stillroom.flows.orchestration.lock import locked
from stillroom.flows.orchestration.variables import resume_collection, state_folder
from stillroom.flows.pipeline import require_server, run_stages, task_runner
from stillroom.flows.project import Project
from stillroom.flows.tracking.pipeline_run import open_pipeline_run


@flow(name="stillroom", persist_result=False)
def scheduled(folder: str, params: str | None, overrides: list[str], out: str) -> None:
    """Settings and images are read afresh at each run, and whatever has not changed is a cache hit."""
    os.chdir(folder)
    with locked(state_folder()):
        project = Project.open(Path(params) if params else None, overrides, Path(out))
        with open_pipeline_run(project, "scheduled pipeline") as pipeline:
            if scheduler := project.settings.runtime.scheduler:
                flow(name="stillroom-cluster", task_runner=task_runner(scheduler))(lambda: run_stages(pipeline))()
            else:
                run_stages(pipeline)


def serve(cron: str, name: str, params: Path | None, overrides: Sequence[str], out: Path) -> None:
    from prefect.client.schemas.schedules import CronSchedule

    try:
        CronSchedule(cron=cron)
    except ValueError:
        raise StillroomError(f'--cron: "{cron}" is not a cron expression. Daily at 03:00 is "0 3 * * *".') from None
    Project.open(params, overrides, out)
    if not os.environ.get("PREFECT_API_URL"):
        raise StillroomError(
            "A schedule needs a Prefect server. Start one with `prefect server start`, and set "
            "PREFECT_API_URL=http://127.0.0.1:4200/api."
        )
    require_server()
    parameters = {
        "folder": os.getcwd(),
        "params": params and str(params),
        "overrides": list(overrides),
        "out": str(out),
    }
    resume_collection()
    scheduled.serve(name, cron=cron, parameters=parameters, limit=1, entrypoint_type=EntrypointType.MODULE_PATH)
