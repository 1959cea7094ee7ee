"""The `plan` stage: what it is given, and the choices that it makes for the user."""

from dataclasses import dataclass, replace
from typing import Any

from stillroom.core.config.export_settings import ExportSettings
from stillroom.core.config.settings import RuntimeSettings, Settings, TrackingSettings
from stillroom.core.contracts.data_settings import DataSettings
from stillroom.core.contracts.options import merge
from stillroom.core.experiment.experiment import Experiment
from stillroom.core.experiment.plan import Plan
from stillroom.core.experiment.time_planner import plan_minutes
from stillroom.core.experiment.workspace import RESOURCES, Workspace
from stillroom.core.search.backbones import choose_backbones

_READ_AFTER_THE_STORE = {"mean", "std", "augment", "descriptions"}
_KEYS_WITH_DEFAULTS = {
    "data": ("augment",),
    "train": ("epochs", "keep", "lr_scale", "view_scale"),
    "search": ("budget",),
}


@dataclass(frozen=True)
class Planning:
    experiment: Experiment
    test_images: int
    targets: int = 0
    """Like the machine's speed, it is no part of the key. If it grows, the trainings that are left make up for it."""

    @classmethod
    def of(cls, experiment: Experiment, test_images: int = 0) -> "Planning":
        """The store stands for its sources. The export has no say, so that a new target trains nothing again."""
        settings = experiment.settings
        targets = len(settings.export.targets)
        data = DataSettings(**settings.data.model_dump(include=_READ_AFTER_THE_STORE, exclude_unset=True))
        runtime = RuntimeSettings(**settings.runtime.model_dump(exclude=RESOURCES - {"teacher_cache"}))
        unread = {"export": ExportSettings(), "tracking": TrackingSettings()}
        settings = settings.model_copy(update={"data": data, "runtime": runtime} | unread)
        return cls(replace(experiment, settings=settings), test_images, targets)

    def key_parts(self) -> Any:
        """A default that the user wrote down is kept, so it differs from the same one left open."""
        experiment, settings = self.experiment, self.experiment.settings
        stated = [
            key in getattr(settings, name).model_fields_set
            for name, keys in _KEYS_WITH_DEFAULTS.items()
            for key in keys
        ]
        models = [*settings.students, *(spec.settings for spec in experiment.teacher_specs)]
        return experiment, self.test_images, stated, experiment.setup.for_stage(models), experiment.search.named


def needs_plan(settings: Settings) -> bool:
    return bool(settings.runtime.minutes) or (settings.student.is_chosen and not settings.student.candidates)


def make_plan(planning: Planning, workspace: Workspace) -> Plan:
    experiment, plan = planning.experiment, Plan()
    if experiment.settings.student.is_chosen and not experiment.settings.student.candidates:
        first = experiment.teacher_specs[:1]
        is_live = any(not spec.stores_outputs or spec.settings.outputs == "live" for spec in first)
        choice = choose_backbones(experiment.students, is_live, experiment.can_download)
        plan = Plan(notes=choice.notes, warnings=choice.warnings).changed(student=choice.changes)
    if experiment.settings.runtime.minutes:
        chosen = replace(experiment, settings=plan.applied(experiment.settings))
        timed = plan_minutes(chosen, planning.test_images, workspace.images, workspace.stopwatch, planning.targets)
        changes = merge(plan.changes, timed.changes)
        plan = Plan(changes, timed.budget, plan.notes + timed.notes, plan.warnings + timed.warnings)
    return replace(plan, failed_downloads=tuple(sorted(experiment.downloads.failed)))
