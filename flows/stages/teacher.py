"""The `teacher` stage: load, fine-tune or train each teacher, and see whether it knows the data."""

import logging
from collections.abc import Sequence
from pathlib import Path

from stillroom.core.errors import StillroomError
from stillroom.core.experiment.records import write_record
from stillroom.core.experiment.teacher import check_class_names, parts_of_the_pass, prepare_teachers, store_part
from stillroom.core.experiment.workspace import Workspace
from stillroom.core.files import write_json
from stillroom.core.models.saved import save_network
from stillroom.core.teacher.live import LiveTeacher
from stillroom.core.teacher.stored import OUTPUTS_FILE
from stillroom.core.training.teacher_spec import TeacherSpec
from stillroom.flows.caching.steps import Step
from stillroom.flows.project import Project
from stillroom.flows.tracking.pipeline_run import PipelineRun

log = logging.getLogger(__name__)


def teacher_step(project: Project) -> Step:
    return Step(project, "teacher", _work, project.untaught.teacher_specs, project.untaught.setup.task.metrics.main)


def run(pipeline: PipelineRun, refuses: bool = True) -> None:
    """It refuses classes that the teacher cannot tell apart. `review`, which gets their first labels, must not."""
    project, settings = pipeline.project, pipeline.project.settings
    step = teacher_step(project)
    if not step.is_intact():
        _ = project.rehearsed
        if refuses:
            check_class_names(project.untaught.teacher_specs)
        if settings.runtime.scheduler:
            _spread_the_pass(pipeline)
    with pipeline.child("teacher", settings.model_dump(mode="json", include={"teacher", "train"})) as tracked:
        record = pipeline.run(step, tracked)
        if refuses and "refusal" in record:
            raise StillroomError(record["refusal"])
    step.publish("teacher")
    for note in record["notes"]:
        log.info("teacher: %s", note)
    for warning in record["warnings"]:
        log.warning("%s", warning)


def _spread_the_pass(pipeline: PipelineRun) -> None:
    """The workers store frozen teachers' outputs, which the stage itself then finds."""
    steps = [
        (Step(pipeline.project, "teacher outputs", _store, spec, split, start), {"split": split, "start": start})
        for spec in pipeline.project.untaught.teacher_specs
        for split, start in parts_of_the_pass(spec)
    ]
    pipeline.run_all(steps)


def _store(spec: TeacherSpec, split: str, start: int, files: Path, workspace: Workspace) -> None:
    store_part(spec, split, start, workspace)


def _work(specs: Sequence[TeacherSpec], metric: str, files: Path, workspace: Workspace) -> None:
    prepared = prepare_teachers(specs, workspace, refuses=False)
    write_json(files / "models" / "count.json", len(specs))
    for spec, network, stored in zip(specs, prepared.networks, prepared.stored, strict=True):
        classes = spec.setup.classes([LiveTeacher(network, spec.setup.runtime)])
        save_network(network, folder := files / "models" / str(spec.index), classes)
        if stored:
            stored.save(folder / OUTPUTS_FILE)
    write_record(files, prepared.record, metric)
