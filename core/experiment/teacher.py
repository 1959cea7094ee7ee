"""The `teacher` stage: load, fine-tune or train each teacher, and see whether it knows the data."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from stillroom.core.experiment.records import record_of
from stillroom.core.experiment.workspace import Workspace
from stillroom.core.models.network import Network
from stillroom.core.teacher.live import LiveTeacher
from stillroom.core.teacher.preprocessing import with_checked_input
from stillroom.core.training.loop import Trained
from stillroom.core.training.teacher_fitting import Fitted, Tuning, fit_teacher
from stillroom.core.training.teacher_spec import TeacherSpec


def prepare_teachers(specs: Sequence[TeacherSpec], workspace: Workspace) -> tuple[list[Network], dict[str, Any]]:
    """The networks, and the stage's record, which has the curves of the first that was trained."""
    networks, record = [], dict[str, Any](warnings=[], notes=[])
    for spec in specs:
        setup = spec.setup
        if spec.settings.finetune:
            fitted = fit_teacher(spec, partial(_tune, workspace))
        elif spec.is_trained:
            trained = workspace.train(spec.job, str(spec.index), is_logged=not spec.index)
            fitted = Fitted(trained.network, [], trained)
        else:
            fitted = Fitted(with_checked_input(spec.network(), setup.data, setup.task), [])
            if spec.settings.train:
                record["warnings"].append(f"{spec.where}.train has no effect, as {spec.where}.finetune is not true.")
        networks.append(fitted.network)
        record = (record_of(fitted.trained) if fitted.trained else {}) | record
        record["notes"] += fitted.notes
        record["warnings"] += fitted.network.info.warnings
        record["warnings"] += LiveTeacher(fitted.network, setup.runtime).doubts(setup.data, setup.task)
    return networks, record


def _tune(workspace: Workspace, tuning: Tuning) -> Trained:
    index = tuning.spec.index
    return workspace.train(tuning.job, f"{index} {tuning.name}", is_logged=not index and tuning.name != "trial")
