"""The `evaluate` stage: the only reader of the test split. It also writes the export."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stillroom.core.compute.runtime import Runtime, reducer
from stillroom.core.config.export_settings import ExportSettings
from stillroom.core.config.student_settings import Limit
from stillroom.core.contracts.outputs import Outputs
from stillroom.core.contracts.task import Task
from stillroom.core.data.store import Split, open_test
from stillroom.core.experiment.records import RECORD_VERSION
from stillroom.core.experiment.training import Outcome, best_baseline, loses
from stillroom.core.experiment.workspace import Workspace
from stillroom.core.export.delivery import INT8_FILE, deliver
from stillroom.core.export.exported_model import ExportedModel
from stillroom.core.export.formats import OneTensor
from stillroom.core.export.limited_file import LimitedFile
from stillroom.core.export.measure import latencies_of, outputs_on, size_of
from stillroom.core.export.originals import as_exported
from stillroom.core.export.proof import Proof
from stillroom.core.export.samples import Samples
from stillroom.core.models.card import read_card
from stillroom.core.models.network import Network
from stillroom.core.models.saved import card_of, save_network
from stillroom.core.models.weights import weights_digest
from stillroom.core.teacher.single_pass import ImageSource
from stillroom.core.teacher.stored import StoredTeacher
from stillroom.core.teacher.teacher import Teacher
from stillroom.core.training.setup import Setup
from stillroom.core.training.validation import reference_labels


@dataclass(frozen=True)
class Scored:
    network: Network
    figures: dict[str, float]
    outputs: Outputs
    labels: Tensor


@dataclass(frozen=True)
class Scorer:
    setup: Setup
    teachers: Sequence[Teacher]
    """Their answers stand in where a split has no labels."""
    test_folder: Path

    @cached_property
    def test(self) -> Split:
        return open_test(self.test_folder.parent)

    @cached_property
    def counts(self) -> np.ndarray:
        """Of each class in training."""
        train = self.setup.data.train
        return self.setup.task.counts(train.labels[: train.labeled], len(self.setup.classes(self.teachers)))

    def labels(self, split: Split) -> Tensor:
        return reference_labels(split, self.teachers, self.setup.task)

    def with_test_outputs(self, images: ImageSource, networks: Mapping[str, Network]) -> "Scorer":
        """Runs the stored teachers on the test split's originals. `networks` has those that are loaded, by role."""
        runtime, teachers = Runtime.choose(self.setup.runtime), list(self.teachers)
        for role, teacher in self.stored_teachers.items():
            teachers[teachers.index(teacher)] = teacher.including(
                self.test, runtime, images, self.setup.task, networks.get(role)
            )
        return replace(self, teachers=teachers)

    @property
    def stored_teachers(self) -> dict[str, StoredTeacher]:
        return {_role(index): each for index, each in enumerate(self.teachers) if isinstance(each, StoredTeacher)}

    def _outputs(self, role: str, network: Network, split: Split, labels: Tensor) -> Outputs:
        split = replace(split, labels=labels.numpy())
        if teacher := self.stored_teachers.get(role):
            kept = reducer(self.setup.task, split)
            return Outputs(teacher.outputs(split, len(split), kept=kept).logits, torch.empty(0))
        return outputs_on(network, split, Runtime.choose(self.setup.runtime), self.setup.task)

    def score(self, networks: Mapping[str, Network], shown: Mapping[str, Split] | None = None) -> dict[str, Scored]:
        """`shown` has the test images for those networks that are not to get the stored ones."""
        task, validation = self.setup.task, self.setup.data.for_scoring(bool(self.teachers)).validation
        labels, scored = self.labels(self.test), {}
        for name, network in networks.items():
            outputs, info = self._outputs(name, network, (shown or {}).get(name, self.test), labels), network.info
            if not info.decision and type(task).decision is not Task.decision:  # A teacher that came with its weights.
                held = self.labels(validation)
                info.decision = task.decision(self._outputs(name, network, validation, held), held)
            figures = task.test_scores(outputs, labels, info.decision, self.counts) | size_of(network)
            scored[name] = Scored(network, figures, outputs, labels)
        return scored


@dataclass(frozen=True)
class Evaluation:
    scorer: Scorer
    teachers: Sequence[Callable[[], Network]]
    student: Outcome
    baselines: Sequence[Outcome]
    yields_to_baseline: bool
    limit: Limit
    export: ExportSettings

    @cached_property
    def outcomes(self) -> dict[str, Outcome]:
        """By role. `student` is the one that is exported."""
        metric, data = self.scorer.setup.task.metric, self.scorer.setup.data
        self.export.check_labels(data.train.labeled)
        if (baseline := best_baseline(self.baselines, metric)) is None:
            return {"student": self.student}
        # Without validation labels the baseline was scored on its training images, which proves nothing.
        is_compared = self.export.wants_best(self.yields_to_baseline) and data.validation.labeled
        if self.export.model == "baseline" or (is_compared and loses(self.student, baseline, metric)):
            return {"baseline": baseline, "distilled": self.student, "student": baseline}
        return {"baseline": baseline, "student": self.student}


def _role(index: int) -> str:
    return f"teacher_{index + 1}" if index else "teacher"


def evaluate(spec: Evaluation, export: Path, workspace: Workspace) -> tuple[dict[str, Any], dict[str, Scored]]:
    """The content of `metrics.json`, and each network's answers."""
    networks = {_role(index): load() for index, load in enumerate(spec.teachers)}
    scorer, task = spec.scorer.with_test_outputs(workspace.images, networks), spec.scorer.setup.task
    networks |= {role: outcome.network() for role, outcome in spec.outcomes.items() if outcome.network}
    test = as_exported(scorer.test, card_of(networks["student"], ()), workspace.originals)
    alike = [role for role in spec.outcomes if networks[role].spec.size == networks["student"].spec.size]
    is_same = "baseline" in alike and len({weights_digest(networks[x].module) for x in ("baseline", "student")}) == 1
    scored = scorer.score(
        {x: networks[x] for x in networks if x != "baseline" or not is_same}, dict.fromkeys(alike, test)
    )
    scored = {role: scored.get(role, scored["student"]) for role in networks}
    metrics: dict[str, Any] = {"version": RECORD_VERSION, "task": scorer.setup.data.task, "metric": task.metric}
    metrics |= dict.fromkeys(("teacher", "baseline", "student", "gain"))
    metrics |= {name: each.figures for name, each in scored.items()}
    for name, key in (("student", "gain"), ("distilled", "distilled_gain")):
        if name in scored and "baseline" in scored:
            metrics[key] = task.gain(scored[name].outputs, scored["baseline"].outputs, scored[name].labels)
    metrics["exported"] = "baseline" if "distilled" in scored else "student"
    metrics |= {"student_is_baseline": True} if is_same else {}
    metrics |= {"asked_for": spec.export.model} if spec.export.model else {}
    metrics |= {"test_images": len(scorer.test), "scored_against": "labels" if scorer.test.labeled else "teacher"}
    if scorer.test.labeled:
        by_class = task.class_scores(scored["student"].outputs, scored["student"].labels)
        metrics["never_found"] = [scorer.setup.classes(scorer.teachers)[n] for n in np.flatnonzero(by_class == 0)]
    _export(spec, networks, scored["student"], test, metrics, export, workspace.deadline)
    return metrics, scored


def _export(
    spec: Evaluation,
    networks: dict[str, Network],
    student: Scored,
    test: Split,
    metrics: dict[str, Any],
    folder: Path,
    deadline: float | None,
) -> None:
    """Write the student's files, and add to `metrics` what is measured on them."""
    scorer, setup, network = spec.scorer, spec.scorer.setup, student.network
    save_network(network, folder, setup.classes(scorer.teachers))
    data = setup.data.for_scoring(bool(scorer.teachers))
    samples = Samples.of(data, scorer.labels(data.validation))
    written = deliver(network, samples, setup.task, folder, setup.registry, spec.export.targets, deadline)
    proof = Proof(OneTensor(network.release()), read_card(folder), setup.task, test.images, student.labels)
    if INT8_FILE in written.quantized:
        outputs = proof.outputs(model := ExportedModel(folder, setup.registry, int8=True))
        size = {"parameters": student.figures["parameters"], "size_mb": model.size_mb}
        metrics["int8"] = setup.task.test_scores(outputs, student.labels, network.info.decision, scorer.counts) | size
        metrics["quantization"] = asdict(written.quantized[INT8_FILE])
    metrics["targets"] = proof.of_targets(folder, spec.export.targets, written, setup.registry)
    files = {"student": folder / "model.onnx", "int8": folder / INT8_FILE}
    files = {name: path for name, path in files.items() if path.exists()}
    limited = LimitedFile.of(spec.limit, spec.export.targets, setup.registry)
    limits = {} if limited else {"student": spec.limit.latency_ms or math.inf}
    times, others = latencies_of(networks, files, limits, scorer.stored_teachers)
    for name, milliseconds in times.items():
        metrics[name]["latency_ms"] = milliseconds
    extras = {"not_exported": written.failures, "timed_without_onnx": others, "limit": spec.limit.bounds}
    metrics |= {key: value for key, value in extras.items() if value}
    if limited:
        figures = {key: limited.figures(metrics).get(key) for key in ("size_mb", "latency_ms")}
        metrics["limited_file"] = {"name": limited.name, **figures}
