"""An epoch's batches, each with every teacher's outputs on the very same view."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from stillroom.core.compute.seeds import derive_seed
from stillroom.core.contracts.knowledge import Batch
from stillroom.core.contracts.outputs import Outputs
from stillroom.core.contracts.task import UNLABELED
from stillroom.core.data.augment import Augmenter
from stillroom.core.teaching.feed import Course, TeacherFeed
from stillroom.core.training.cohort import Cohort
from stillroom.core.training.job import Span


class Batches:
    def __init__(self, cohort: Cohort) -> None:
        self._job = job = cohort.job
        self._device, self._classes = cohort.runtime.device, cohort.students[0].shapes.classes
        # A run that goes on from another would repeat that one's first views, which only a teacher's cache repays.
        seed = derive_seed(job.seed, "continued") if job.start and not job.is_taught else job.view_seed
        self._views = Augmenter(job.data.train.images, job.images, job.augment, seed, self._device, job.runtime.views)
        course = Course(job.data, job.runtime, job.epoch_count, len(job.teachers), job.cache, job.rank is not None)
        self._feeds = [
            TeacherFeed(teacher, cohort.teacher_stages(index), "embedding" in job.needs, self._views, course)
            for index, teacher in enumerate(job.teachers if job.is_taught else [])
        ]

    def epoch(self, epoch: int) -> Iterator[tuple[int, Span, Batch, list[Outputs]]]:
        job, labels = self._job, self._job.data.train.labels
        order = np.random.default_rng([job.seed, epoch]).permutation(job.images)
        first = epoch * job.steps_per_epoch
        for step in range(first, min(first + job.steps_per_epoch, job.steps)):
            indices = order[(step - first) * job.batch_size :][: job.batch_size]
            views = self._views(epoch, indices)
            taught = [feed(epoch, indices, views.images) for feed in self._feeds]
            targets = np.zeros((len(indices), self._classes), np.float32)
            for chosen, share in ((labels[indices], views.share), (labels[views.partners], 1 - views.share)):
                targets[np.arange(len(indices)), chosen] += share * (chosen != UNLABELED)
            own = self._sent(labels[indices])
            if (labels[indices] == UNLABELED).any():
                votes = [t.weight * o.logits.softmax(1) for t, o in zip(job.teachers, taught, strict=True)]
                own = torch.where(own == UNLABELED, torch.stack(votes).sum(0).argmax(1), own)
            span = next(span for span in job.spans if step in span.steps)
            batch = Batch(
                views.images, own, self._sent(targets), self._sent(indices), step / job.steps, span.phase.name
            )
            yield step, span, batch, taught

    def _sent(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self._device, non_blocking=True)
