"""Lets sources fit their adapters to students that start with weights, before the first step."""

from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from stillroom.core.compute.seeds import seeded
from stillroom.core.contracts.outputs import Outputs
from stillroom.core.training.batches import Batches
from stillroom.core.training.cohort import Cohort
from stillroom.core.training.job import Job

_IMAGES = 2048


def primed_images(job: Job) -> int:
    """Never more than the training itself sees."""
    return min(_IMAGES, job.images, job.steps * job.batch_size) if job.is_taught and job.origin != "fresh" else 0


@torch.no_grad()
def prime_sources(cohort: Cohort, batches: Batches) -> None:
    def samples(member: int, teacher: int) -> Iterator[tuple[Outputs, Outputs]]:
        for _, _, batch, taught in islice(batches.epoch(0), max(1, _IMAGES // cohort.job.batch_size)):
            with cohort.runtime.autocast():
                outputs = cohort.students[member](batch.images)
            yield outputs.apply(Tensor.float), taught[teacher]

    with seeded(cohort.job.seed, "priming"):
        for term in cohort.train().terms:
            if term.teacher is not None:
                term.source.prime(samples(term.member, term.teacher))
