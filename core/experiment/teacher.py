"""The `teacher` stage: load, fit or train each teacher, and see whether it knows the data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch

from stillroom.core.compute.runtime import Runtime
from stillroom.core.contracts.outputs import Outputs
from stillroom.core.experiment.records import record_of
from stillroom.core.experiment.workspace import Workspace
from stillroom.core.models.network import Network
from stillroom.core.teacher.frozen import HeadFitting
from stillroom.core.teacher.live import LiveTeacher
from stillroom.core.teacher.preprocessing import with_checked_input
from stillroom.core.teacher.single_pass import SinglePass
from stillroom.core.teacher.stored import StoredOutputs, StoredTeacher
from stillroom.core.training.loop import Trained
from stillroom.core.training.teacher_fitting import Fitted, Tuning, fit_teacher
from stillroom.core.training.teacher_spec import TeacherSpec


@dataclass(frozen=True)
class PreparedTeachers:
    networks: list[Network]
    stored: list[StoredOutputs | None]
    record: dict[str, Any]
    """It has the curves of the first that was trained."""


def prepare_teachers(specs: Sequence[TeacherSpec], workspace: Workspace) -> PreparedTeachers:
    networks, stored, record = [], [], dict[str, Any](warnings=[], notes=[])
    for spec in specs:
        fitted, outputs = (_with_head if spec.fits_head else _whole)(spec, workspace)
        networks.append(fitted.network)
        stored.append(outputs)
        record = (record_of(fitted.trained) if fitted.trained else {}) | record
        record["notes"] += [*origin_notes(spec), *fitted.notes]
        record["warnings"] += fitted.network.info.warnings
    return PreparedTeachers(networks, stored, record)


def origin_notes(spec: TeacherSpec) -> list[str]:
    if (encoder := spec.encoder) is None:
        return []
    return [f"It is {encoder.model}, a download of {encoder.download_mb:,} MB under the {encoder.licence} licence."]


def checked_network(spec: TeacherSpec) -> Network:
    """As it is before any training here. What would stop the fitting of its head stops this."""
    network = spec.network()
    if spec.fits_head:
        network.info.warnings += tuple(_head_fitting(spec, network).check())
    if spec.encoder and min(network.spec.size) < (least := min(spec.encoder.merits)):
        network.info.warnings += (f"{spec.where}.size: below {least} pixels this encoder loses much of its accuracy.",)
    return network


def _head_fitting(spec: TeacherSpec, network: Network) -> HeadFitting:
    is_scale_open = not (spec.settings.mean or spec.settings.std)
    return HeadFitting(network, spec.setup.data, spec.setup.task, spec.descriptions, is_scale_open)


def _with_head(spec: TeacherSpec, workspace: Workspace) -> tuple[Fitted, StoredOutputs]:
    setup, network = spec.setup, checked_network(spec)
    found = _stored(spec, network, workspace)
    head, note = _head_fitting(spec, network).fit(found.splits["train"].embedding, setup.seed)
    splits = {
        name: Outputs(torch.addmm(head.bias, outputs.embedding, head.weight.T), outputs.embedding)
        for name, outputs in found.splits.items()
    }
    if setup.data.validation.labeled:
        scores = setup.task.scores(splits["validation"], torch.from_numpy(setup.data.validation.labels))
        note += f" On validation it scores {scores[setup.task.metric]:.1f}%."
    return Fitted(network, [note]), replace(
        found, splits=splits, names=network.info.names, out_of_fold=head.out_of_fold
    )


def _whole(spec: TeacherSpec, workspace: Workspace) -> tuple[Fitted, StoredOutputs | None]:
    setup = spec.setup
    if spec.settings.finetune:
        fitted = fit_teacher(spec, partial(_tune, workspace))
    elif spec.is_trained:
        trained = workspace.train(spec.job, str(spec.index), is_logged=not spec.index)
        fitted = Fitted(trained.network, [], trained)
    else:
        fitted = Fitted(with_checked_input(spec.network(), setup.data, setup.task), [])
        if spec.settings.train:
            fitted.network.info.warnings += (
                f"{spec.where}.train has no effect, as {spec.where}.finetune is not true.",
            )
    stored = _stored(spec, fitted.network, workspace) if spec.stores_outputs else None
    teacher = StoredTeacher(stored) if stored else LiveTeacher(fitted.network, setup.runtime)
    fitted.network.info.warnings += tuple(teacher.doubts(setup.data, setup.task))
    return fitted, stored


def _stored(spec: TeacherSpec, network: Network, workspace: Workspace) -> StoredOutputs:
    data, single = spec.setup.data, SinglePass(network, Runtime.choose(spec.setup.runtime), workspace.images)
    splits = {split.name: single.outputs(split) for split in (data.train, data.validation)}
    return StoredOutputs(splits, network.info.names, single.head)


def _tune(workspace: Workspace, tuning: Tuning) -> Trained:
    index = tuning.spec.index
    return workspace.train(tuning.job, f"{index} {tuning.name}", is_logged=not index and tuning.name != "trial")
