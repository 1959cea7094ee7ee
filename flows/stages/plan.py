"""The plan, as a cached step that the first stage to need it runs, and the clock that keeps the stages to it."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from stillroom.core import timer
from stillroom.core.config.model_settings import ModelSettings
from stillroom.core.errors import StillroomError
from stillroom.core.experiment.clock import Clock
from stillroom.core.experiment.plan import Plan, duration
from stillroom.core.experiment.planning import Planning, make_plan, needs_plan
from stillroom.core.experiment.workspace import Workspace
from stillroom.core.files import read_json, write_json
from stillroom.flows.caching.steps import Step
from stillroom.flows.project import Project

log = logging.getLogger(__name__)

_LEDGER, _LEDGER_VERSION = "clock.json", 1
"""What the finished stages took, for those that DVC starts in other processes."""


def adopt_plan(project: Project) -> bool:
    """Needs the store. From here on the project's settings have the plan's choices. True if it had none before."""
    if project.plan is not None or not needs_plan(project.settings):
        return False
    planning = Planning.of(project.untaught, read_json(project.artifact("data/summary.json"))["images"]["test"])
    step = Step(project, "plan", _work, planning)
    if step.is_intact() and _can_do_better(Plan.read(step.files / "plan.json"), project):
        step.forget()
    if is_new := not step.is_intact():
        (project.state / _LEDGER).unlink(missing_ok=True)
    step.run()
    project.adopt(plan := Plan.read(step.files / "plan.json"))
    project.untaught.downloads.failed.update(plan.failed_downloads)
    if project.settings.runtime.minutes:
        mark = timer.now() - (0 if is_new else project.stopwatch.seconds())
        project.clock = Clock(plan.budget, planning.targets, _spent(project, plan), mark)
    return True


def _can_do_better(plan: Plan, project: Project) -> bool:
    """Whether a model that the plan had to do without can be downloaded now."""
    return any(project.untaught.can_download(ModelSettings(model=x, pretrained=True)) for x in plan.failed_downloads)


def _work(planning: Planning, files: Path, workspace: Workspace) -> None:
    make_plan(planning, workspace).save(files / "plan.json")


def _spent(project: Project, plan: Plan) -> dict[str, float]:
    with suppress(OSError, StillroomError):
        ledger = read_json(project.state / _LEDGER)
        if ledger.get("version") == _LEDGER_VERSION and ledger["planned"] == plan.budget.stages:
            return dict(ledger["spent"])
    return {}


def show_plan(project: Project) -> None:
    for line in project.plan.lines() if project.plan else ():
        log.info("plan: %s", line)
    for warning in project.plan.warnings if project.plan else ():
        log.warning("%s", warning)


@contextmanager
def on_the_clock(project: Project, stage: str) -> Iterator[None]:
    """The stage's trainings get a deadline, and its time counts against those after it."""
    if not (project.plan and (clock := project.clock)):
        yield
        return
    clock.begin(stage)
    if clock.budget.stages.get(stage) and stage not in clock.spent and not project.is_cached_only:
        log.info(
            "%s: about %s, of %s that are left",
            stage,
            duration(clock.budget.stages[stage]),
            duration(max(0, clock.left)),
        )
    yield
    clock.begin(None)
    write_json(
        project.state / _LEDGER,
        {"version": _LEDGER_VERSION, "planned": project.plan.budget.stages, "spent": clock.spent},
    )
