"""The pipeline as a Prefect deployment."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path
from zoneinfo import available_timezones

from prefect import flow
from prefect.schedules import Cron, Schedule
from prefect.types.entrypoint import EntrypointType
from tzlocal import get_localzone_name

from stillroom.core.errors import StillroomError, did_you_mean
from stillroom.flows.orchestration.environment_variables import state_folder
from stillroom.flows.orchestration.lock import locked
from stillroom.flows.orchestration.prefect_server import require_server
from stillroom.flows.pipeline import as_flow, run_stages
from stillroom.flows.project import Project
from stillroom.flows.tracking.pipeline_run import open_pipeline_run

log = logging.getLogger(__name__)


@flow(name="stillroom", persist_result=False)
def scheduled(folder: str, params: str | None, overrides: list[str], out: str) -> None:
    """Settings and images are read afresh at each run, and whatever has not changed is a cache hit."""
    os.chdir(folder)
    with locked(state_folder()):
        project = Project.open(Path(params) if params else None, overrides, Path(out))
        with open_pipeline_run(project, "scheduled pipeline") as pipeline:
            if project.settings.runtime.scheduler:
                as_flow("stillroom-cluster", project, lambda: run_stages(pipeline))
            else:
                run_stages(pipeline)


def cron_schedule(cron: str, timezone: str | None) -> Schedule:
    """In this machine's time zone unless another is named. Prefect's own default is UTC."""
    zones = available_timezones()
    if timezone is None:
        try:
            timezone = get_localzone_name()
        except (LookupError, ValueError):
            timezone = None
        if timezone not in zones:
            raise StillroomError("This machine's time zone has no name. Give one, as in: --timezone Europe/Paris")
    if timezone not in zones:
        raise StillroomError(f'--timezone: no time zone "{timezone}". {did_you_mean(str(timezone), zones)}')
    try:
        return Cron(cron, timezone=timezone)
    except ValueError:
        raise StillroomError(f'--cron: "{cron}" is not a cron expression. Daily at 03:00 is "0 3 * * *".') from None


def serve(schedule: Schedule, name: str, params: Path | None, overrides: Sequence[str], out: Path) -> None:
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
    log.info('The pipeline runs at "%s" in the time zone %s.', schedule.cron, schedule.timezone)
    scheduled.serve(name, schedule=schedule, parameters=parameters, limit=1, entrypoint_type=EntrypointType.MODULE_PATH)
