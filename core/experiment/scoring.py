"""Scores networks on the test split."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from stillroom.core.compute.runtime import Runtime, reducer
from stillroom.core.contracts.outputs import Outputs
from stillroom.core.contracts.task import Task
from stillroom.core.data.store import Split, open_test
from stillroom.core.export.measure import outputs_on, size_of
from stillroom.core.models.network import Network
from stillroom.core.teacher.single_pass import ImageSource
from stillroom.core.teacher.stored import StoredTeacher
from stillroom.core.teacher.teacher import Teacher
from stillroom.core.training.setup import Setup
from stillroom.core.training.validation import reference_labels


def teacher_role(index: int) -> str:
    return f"teacher_{index + 1}" if index else "teacher"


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
        return {
            teacher_role(index): each for index, each in enumerate(self.teachers) if isinstance(each, StoredTeacher)
        }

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
