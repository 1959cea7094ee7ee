"""The `data` stage: decode the images into the store."""

import logging
from pathlib import Path

from stillroom.core.contracts.data_settings import DataSettings
from stillroom.core.data.ingest import build_store
from stillroom.core.data.sources import Sources
from stillroom.core.errors import StillroomError
from stillroom.core.experiment.workspace import Workspace
from stillroom.core.files import read_json
from stillroom.flows.caching.steps import Step
from stillroom.flows.project import Project
from stillroom.flows.tracking.pipeline_run import PipelineRun

log = logging.getLogger(__name__)

# These shape training and not the store, or are paths, which count by the content that was read from them.
_NOT_IN_THE_STORE = {"mean", "std", "augment", "source", "unlabeled", "labels", "root", "workers", "descriptions"}


def data_step(project: Project) -> Step:
    settings = DataSettings(**project.settings.data.model_dump(exclude=_NOT_IN_THE_STORE))
    draws_labels = settings.labeled_per_class or settings.labeled_images
    return Step(project, "data", _work, project.sources, settings, project.settings.seed if draws_labels else 0)


def _work(sources: Sources, settings: DataSettings, seed: int, files: Path, workspace: Workspace) -> None:
    build_store(sources, settings, files, seed=seed)


def run(pipeline: PipelineRun) -> None:
    project = pipeline.project
    with pipeline.child("data", project.settings.data.model_dump(mode="json", exclude={"augment"})) as tracked:
        step = data_step(project)
        pipeline.run(step, tracked)
        step.publish("data")
        summary = read_json(step.files / "summary.json")
        tracked.log_metrics(summary)
    for line in summary["understood"]:
        log.log(logging.WARNING if line in summary["left_out"] else logging.INFO, "%s", line)
    for warning in summary["warnings"]:
        log.warning("%s", warning)
    if not project.settings.teachers and not any(summary["class_counts"]["test"]):
        raise StillroomError("data.source: no test image has a label, so a teacher with weights is needed.")
