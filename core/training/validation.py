"""Scores a cohort's members on the validation split."""

from collections.abc import Sequence

import torch
from torch import Tensor

from stillroom.core.contracts.outputs import Outputs
from stillroom.core.data.store import Split
from stillroom.core.networks.taps import evaluating
from stillroom.core.teaching.metrics import linear_cka, score, sharpness_gap
from stillroom.core.teaching.teacher import CHECKED_IMAGES, Teacher
from stillroom.core.training.cohort import Cohort

_HEAD_BATCH = 256


def reference_labels(split: Split, teachers: Sequence[Teacher]) -> Tensor:
    """The split's labels, or the teachers' joint top class where it has none."""
    if split.labeled:
        return torch.from_numpy(split.labels)
    votes = [t.weight * t.runtime.infer(t.network, split.images, len(split)).logits.softmax(1) for t in teachers]
    return torch.stack(votes).sum(0).argmax(1).cpu()


class Validation:
    """Use it while the cohort is tapped."""

    def __init__(self, cohort: Cohort) -> None:
        self._cohort, self._job = cohort, cohort.job
        self.labels = reference_labels(self._job.data.validation, self._job.teachers).to(cohort.runtime.device)

    def outputs(self, member: int, count: int | None = None, embeddings: bool = False) -> Outputs:
        """As deployed: through the head that a source gave the student, if one did."""
        cohort = self._cohort
        lesson = cohort.head_lesson(member)
        head = lesson.source.head() if lesson else None
        images, count = self._job.data.validation.images, count or len(self.labels)
        outputs = cohort.runtime.infer(cohort.students[member], images, count, embeddings or head is not None)
        if head is None:
            return outputs
        with evaluating(head):
            return Outputs(torch.cat([head(part) for part in outputs.embedding.split(_HEAD_BATCH)]), outputs.embedding)

    def scores(self, member: int) -> dict[str, float]:
        return self.figures(self.outputs(member).logits)

    def figures(self, logits: Tensor) -> dict[str, float]:
        return {f"val_{name}": value for name, value in score(logits, self.labels).items()}

    def likeness(self, member: int) -> dict[str, float]:
        """How near the student's outputs are to the first teacher's."""
        if not self._job.teachers:
            return {}
        teacher = self._job.teachers[0].sample(self._job.data)
        student = self.outputs(member, min(len(self.labels), CHECKED_IMAGES), embeddings=True)
        gaps = {"sharpness_gap": sharpness_gap(student.logits, teacher.logits)}
        if student.embedding.numel() and teacher.embedding.numel():
            gaps["cka"] = linear_cka(student.embedding.cpu(), teacher.embedding.cpu())
        return gaps
