"""The `teacher` stage: load, fit or train each teacher, and see whether it knows the data."""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from stillroom.core.compute.runtime import Runtime, reducer
from stillroom.core.compute.seeds import seeded
from stillroom.core.contracts.outputs import Outputs
from stillroom.core.contracts.score_kind import ScoreKind
from stillroom.core.data.held_out import score_kind
from stillroom.core.errors import StillroomError
from stillroom.core.experiment.records import record_of
from stillroom.core.experiment.workspace import Workspace
from stillroom.core.models.network import Network
from stillroom.core.teacher.encoders import unlabelled_classes
from stillroom.core.teacher.frozen import HeadFitting
from stillroom.core.teacher.live import LiveTeacher
from stillroom.core.teacher.preprocessing import with_checked_input
from stillroom.core.teacher.single_pass import SinglePass
from stillroom.core.teacher.stored import StoredOutputs, StoredTeacher
from stillroom.core.teacher.teacher import CHECKED_IMAGES
from stillroom.core.training.loop import Trained
from stillroom.core.training.setup import Setup
from stillroom.core.training.teacher_fitting import Fitted, Tuning, fit_teacher
from stillroom.core.training.teacher_spec import TeacherSpec

_LEAST_FOR_A_DENSE_HEAD, _MOST_FOR_A_DENSE_HEAD = 64, 500
"""Images whose features are held in memory while it is fitted."""
_IMAGES_A_PART = 512


@dataclass(frozen=True)
class PreparedTeachers:
    networks: list[Network]
    stored: list[StoredOutputs | None]
    record: dict[str, Any]
    """It has the curves of the first that was trained."""
    live: Mapping[int, LiveTeacher] = field(default_factory=dict)
    """By place, those that were checked live, and so are folded and have run on validation already."""


def prepare_teachers(specs: Sequence[TeacherSpec], workspace: Workspace, refuses: bool = True) -> PreparedTeachers:
    """A teacher that cannot tell some classes apart is refused. Without `refuses`, its record gets a `refusal`."""
    if refuses:
        check_class_names(specs)
    networks, stored, live, record = [], [], dict[int, LiveTeacher](), dict[str, Any](warnings=[], notes=[])
    for spec in specs:
        fitted, teaching, refusal = _with_head(spec, workspace) if spec.fits_head else (*_whole(spec, workspace), None)
        if refusal and refuses:
            raise StillroomError(refusal)
        networks.append(fitted.network)
        stored.append(teaching if isinstance(teaching, StoredOutputs) else None)
        live |= {spec.index: teaching} if isinstance(teaching, LiveTeacher) else {}
        record = (record_of(fitted.trained) if fitted.trained else {}) | record
        record["notes"] += [*origin_notes(spec), *fitted.notes]
        record["warnings"] += fitted.network.info.warnings
        if refusal:
            record.setdefault("refusal", refusal)
    return PreparedTeachers(networks, stored, record, live)


def check_class_names(specs: Sequence[TeacherSpec]) -> None:
    """Refuses the names that are certain to fail, so that the user does not wait for the teacher's pass first."""
    for spec in specs:
        data, task = spec.setup.data, spec.setup.task
        if spec.fits_head and task.can_fit_head and unlabelled_classes(data, task):
            refusal = _head_fitting(spec, checked_network(spec).eval()).early_refusal()
            if refusal:
                raise StillroomError(refusal)


def origin_notes(spec: TeacherSpec) -> list[str]:
    if (encoder := spec.encoder) is None:
        return []
    return [f"It is {encoder.model}, a download of {encoder.download_mb:,} MB under the {encoder.licence} licence."]


def checked_network(spec: TeacherSpec) -> Network:
    """As it is before any training here. What would stop the fitting of its head stops this."""
    network = spec.network()
    if spec.fits_head and not network.shapes.scores:
        _head_fitting(spec, network).check()
    elif spec.fits_head and not (
        spec.setup.data.train.labeled or any(network.info.assembly.get("groups", network.info.names))
    ):
        raise StillroomError(
            f"{spec.where}: it knows none of the classes, and no training image has a label. Label a few images, or "
            "give its own words for the classes in data.descriptions."
        )
    if spec.encoder and min(network.spec.size) < (least := min(spec.encoder.merits, default=0)):
        network.info.warnings += (f"{spec.where}.size: below {least} pixels this encoder loses much of its accuracy.",)
    return network


def _head_fitting(spec: TeacherSpec, network: Network) -> HeadFitting:
    is_scale_open = not (spec.settings.mean or spec.settings.std)
    return HeadFitting(network, spec.setup.data, spec.setup.task, spec.descriptions, is_scale_open)


def _with_head(spec: TeacherSpec, workspace: Workspace) -> tuple[Fitted, StoredOutputs, str | None]:
    """The last is why no student should learn from it, if there is a reason."""
    setup, network = spec.setup, checked_network(spec)
    if network.shapes.scores:
        return *_with_dense_head(spec, network, workspace), None
    found = _stored(spec, _single_pass(spec, network, workspace))
    outcome = _head_fitting(spec, network).fit(found.splits["train"].embedding, setup.seed)
    head = outcome.head
    splits = {
        name: Outputs(torch.addmm(head.bias, outputs.embedding, head.weight.T), outputs.embedding)
        for name, outputs in found.splits.items()
    }
    stored = replace(found, splits=splits, names=network.info.names, out_of_fold=head.out_of_fold)
    return Fitted(network, [outcome.note + _score_note(splits["validation"], setup)]), stored, outcome.refusal


def _score_note(outputs: Outputs, setup: Setup) -> str:
    """A sentence on the teacher's outputs for the first validation images, if those are held out and labelled.

    Training labels give no figure, even by cross-validation: after a review they are those of the hardest images.
    """
    held, count = setup.data.validation, len(outputs.logits)
    if score_kind(held, setup.data.train) is not ScoreKind.ACCURACY:
        return ""
    score = setup.task.scores(outputs, torch.from_numpy(held.labels[:count]))[setup.task.metric]
    return f" On {count:,} labelled validation images, which it was not fitted on, it scores {score:.1f}%."


def _with_dense_head(spec: TeacherSpec, network: Network, workspace: Workspace) -> tuple[Fitted, StoredOutputs]:
    setup, single, (height, width) = spec.setup, _single_pass(spec, network, workspace), network.spec.size
    train, note = setup.data.train, f"It is frozen, and saw each image once at {height}x{width} pixels."
    if network.head_name:
        labelled = np.sort(np.random.default_rng(0).permutation(train.labeled)[:_MOST_FOR_A_DENSE_HEAD]).tolist()
        others = range(train.labeled, min(len(train), _LEAST_FOR_A_DENSE_HEAD))
        features = single.features(train, [*labelled, *others])
        with seeded(setup.seed, "head"):
            network.fit_head(features, torch.from_numpy(train.labels[labelled]))
        note += f" Its head was fitted on {len(labelled):,} labelled images." * bool(labelled)
    stored = _stored(spec, single)
    teacher = StoredTeacher(stored)
    note += _score_note(teacher.sample(setup.data, setup.task), setup)
    network.info.warnings += tuple(teacher.doubts(setup.data, setup.task))
    return Fitted(network, [note]), stored


def _whole(spec: TeacherSpec, workspace: Workspace) -> tuple[Fitted, StoredOutputs | LiveTeacher]:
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
    stored = _stored(spec, _single_pass(spec, fitted.network, workspace)) if spec.stores_outputs else None
    teacher = StoredTeacher(stored) if stored else LiveTeacher(fitted.network, setup.runtime)
    fitted.network.info.warnings += tuple(teacher.doubts(setup.data, setup.task))
    return fitted, teacher.stored if isinstance(teacher, StoredTeacher) else teacher


def _single_pass(spec: TeacherSpec, network: Network, workspace: Workspace) -> SinglePass:
    return SinglePass(network, Runtime.choose(spec.setup.runtime), workspace.images, spec.setup.task)


def _stored(spec: TeacherSpec, single: SinglePass) -> StoredOutputs:
    data, task, network = spec.setup.data, spec.setup.task, single.network
    splits = {split.name: single.outputs(split) for split in (data.train, data.validation)}
    stored = StoredOutputs(splits, network.info.names, single.head)
    if not network.shapes.scores:
        return stored
    if judged := next((split for split in (data.validation, data.train) if split.labeled), None):
        count = min(judged.labeled, CHECKED_IMAGES)
        outputs = StoredTeacher(stored).outputs(judged, count, kept=reducer(task, judged))
        network.info.decision = task.decision(outputs, torch.from_numpy(np.array(judged.labels[:count])))
    return replace(stored, classes=network.shapes.classes, decision=network.info.decision)


def parts_of_the_pass(spec: TeacherSpec) -> list[tuple[str, int]]:
    """Of a frozen teacher, what other processes can store beforehand: each a split and the first of its rows."""
    splits = (spec.setup.data.train, spec.setup.data.validation) if spec.fits_head else ()
    return [(split.name, start) for split in splits for start in range(0, len(split), _IMAGES_A_PART)]


def store_part(spec: TeacherSpec, name: str, start: int, workspace: Workspace) -> None:
    split, single = getattr(spec.setup.data, name), _single_pass(spec, spec.network(), workspace)
    deque(single.rows(split, range(start, min(start + _IMAGES_A_PART, len(split)))), maxlen=0)


def _tune(workspace: Workspace, tuning: Tuning) -> Trained:
    index = tuning.spec.index
    return workspace.train(tuning.job, f"{index} {tuning.name}", is_logged=not index and tuning.name != "trial")
