"""The `data` stage: decode the images into the store."""

import hashlib
import logging
import os
from pathlib import Path

from stillroom.core.data.ingest import build_store
from stillroom.core.files import read_json
from stillroom.flows.caching.fingerprints import code_digest, file_digests
from stillroom.flows.caching.steps import Step
from stillroom.flows.project import Project
from stillroom.flows.tracking.pipeline_run import PipelineRun

log = logging.getLogger(__name__)

# These shape training, not the store; and paths count by their content.
_NOT_IN_THE_STORE = {"mean", "std", "augment", "source", "unlabeled", "root", "workers"}


def data_step(project: Project) -> Step:
    settings, registry = project.settings.data, project.registry
    named = registry.table("datasets").get(settings.source)
    readers = [named] if named else []
    if not named or settings.unlabeled:
        readers += [hook.function for hook in registry.hook.stillroom_open_data.get_hookimpls()]
    content = hashlib.sha256()
    for root, collection in (
        (settings.source, project.sources.main),
        (settings.unlabeled, project.sources.unlabeled),
    ):
        files = collection.files if collection else ()
        content.update(repr(collection and (collection.classes, collection.notes, collection.left_out)).encode())
        for found, file in zip(file_digests(files, project.state), files, strict=True):
            content.update(os.fsencode(f"{str(file).removeprefix(str(root))} {found}\n"))
    inputs = {
        "settings": settings.model_dump(exclude=_NOT_IN_THE_STORE),
        "name": settings.source if named else None,
        "content": content.hexdigest(),
        "code": code_digest(_work, type(project.sources.task), *readers),
    }
    return Step(project, "data", inputs, _work)


def _work(project: Project, files: Path, scratch: Path) -> None:
    build_store(project.sources, project.settings.data, files)


def run(pipeline: PipelineRun) -> None:
    project = pipeline.project
    with pipeline.child("data", project.settings.data.model_dump(mode="json")) as tracked:
        step = data_step(project)
        pipeline.run(step, tracked)
        step.publish("data")
        summary = read_json(step.files / "summary.json")
        tracked.log_metrics(summary)
    for line in summary["understood"]:
        log.log(logging.WARNING if line in summary["left_out"] else logging.INFO, "%s", line)
    for warning in summary["warnings"]:
        log.warning("%s", warning)
