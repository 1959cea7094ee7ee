"""Scores a cohort's members on the validation split."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stillroom.core.compute.runtime import reducer
from stillroom.core.compute.seeds import seeded
from stillroom.core.contracts.outputs import Outputs
from stillroom.core.contracts.score_kind import ScoreKind
from stillroom.core.contracts.task import Task
from stillroom.core.data.augment import Augmenter
from stillroom.core.data.store import Split
from stillroom.core.models.taps import evaluating
from stillroom.core.teacher.similarity import linear_cka
from stillroom.core.teacher.teacher import CHECKED_IMAGES, Teacher
from stillroom.core.training.cohort import Cohort
from stillroom.core.training.statistics import measure_statistics

_HEAD_BATCH = 256
_STATISTICS_BATCH = 64


def reference_labels(split: Split, teachers: Sequence[Teacher], task: Task) -> Tensor:
    """The split's labels, or the teachers' joint answer where it has none."""
    if split.labeled:
        return torch.from_numpy(split.labels)
    outputs = [teacher.outputs(split, len(split)).apply(Tensor.cpu) for teacher in teachers]
    return task.teacher_outputs.pseudo_labels(outputs, [teacher.weight for teacher in teachers]).cpu()


def tuned_decision(task: Task, kind: ScoreKind, outputs: Outputs, labels: Tensor) -> dict[str, Any]:
    """The task's decision, from validation outputs whose scores are of this `kind`."""
    return task.metrics.decision(outputs, labels, kind.is_held_out)


class Validation:
    """Use it while the cohort is tapped."""

    def __init__(self, cohort: Cohort) -> None:
        self._cohort, self._job = cohort, cohort.job
        split = self._job.data.for_scoring(bool(self._job.teachers)).validation
        self.labels = reference_labels(split, self._job.teachers, self._job.task)
        self._split = replace(split, labels=self.labels.numpy())
        self.scored: dict[int, Outputs] = {}
        """By member, the outputs that `scores` last saw."""

    def outputs(self, member: int) -> Outputs:
        """As deployed: through the head that a source gave the student, if one did."""
        cohort = self._cohort
        term = cohort.head_term(member)
        head = term.source.head() if term else None
        embeddings, kept = bool(self._job.teachers) or head is not None, reducer(self._job.task, self._split)
        network = cohort.deployed[member]
        with nullcontext() if network is cohort.students[member] else network.tapped():
            outputs = cohort.runtime.infer(network, self._split.images, len(self.labels), embeddings, kept)
        if head is not None:
            with evaluating(head):
                outputs = Outputs(torch.cat([head(x) for x in outputs.embedding.split(_HEAD_BATCH)]), outputs.embedding)
        return outputs.apply(Tensor.cpu)

    def scores(self, member: int) -> dict[str, float]:
        """After its normalisation statistics have been brought up to date."""
        self._measure_statistics(member)
        self.scored[member] = self.outputs(member)
        return self.figures(self.scored[member])

    def figures(self, outputs: Outputs) -> dict[str, float]:
        return {f"val_{name}": value for name, value in self._job.task.metrics.scores(outputs, self.labels).items()}

    def _measure_statistics(self, member: int) -> None:
        """On a fixed sample of training views. Plain images would shift what each layer has learnt to expect."""
        job, runtime, student = self._job, self._cohort.runtime, self._cohort.students[member]
        term = self._cohort.head_term(member)
        head = term.source.head() if term else None
        if head is not None and not any(hasattr(layer, "running_mean") for layer in head.modules()):
            head = None
        count = job.statistics_images
        chosen = np.random.default_rng(0).permutation(job.images)[:count]
        batches = np.array_split(chosen, max(1, count // min(_STATISTICS_BATCH, 2 * job.batch_size)))

        augmenter = Augmenter(
            job.data.train.images,
            job.images,
            job.augmentation,
            job.view_seed,
            runtime.device,
            size=self._cohort.view_size,
        )

        def run(view: Tensor) -> None:
            with runtime.autocast():
                embedding = student(view).embedding
            if head is not None:
                head(embedding.float())

        with seeded("statistics"):
            views = (augmenter(0, indices).images for indices in batches)
            measure_statistics([student] + ([] if head is None else [head]), run, views, self._cohort.frozen)

    def likeness(self, member: int, outputs: Outputs) -> dict[str, float]:
        """How near the student's `outputs` are to the first teacher's."""
        if not self._job.teachers:
            return {}
        teacher = self._job.teachers[0].sample(self._job.data, self._job.task).apply(Tensor.cpu)
        student = outputs.apply(lambda x: x[:CHECKED_IMAGES])
        gaps = self._job.task.metrics.teacher_gaps(student, teacher, self.labels[: len(student.logits)])
        if student.embedding.numel() and teacher.embedding.numel():
            gaps["cka"] = linear_cka(student.embedding, teacher.embedding)
        return gaps
