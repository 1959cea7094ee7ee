"""Makes a teacher of a frozen encoder: a new head, fitted on its embeddings of the training images."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from stillroom.core.contracts.head import FittedHead, HeadData
from stillroom.core.contracts.task import Task
from stillroom.core.data.class_names import prompts
from stillroom.core.data.store import Data
from stillroom.core.errors import StillroomError, some
from stillroom.core.models.classifier import Classifier
from stillroom.core.models.network import Network
from stillroom.core.teacher.encoders import unlabelled_classes

_LABELS_THAT_OUTWEIGH_NAMES = 16
"""With this many in every class the names add nothing, and the text tower is not run."""


@dataclass(frozen=True)
class HeadFitting:
    network: Network
    data: Data
    task: Task
    descriptions: Mapping[str, Sequence[str]]
    is_scale_open: bool
    """No setting says how its input is normalised."""

    def check(self) -> list[str]:
        """Refuses what cannot be fitted, before any image is run. Returns warnings."""
        network, data, where = self.network, self.data, self.network.where
        if not (self.task.can_fit_head and isinstance(network, Classifier) and network.heads):
            raise StillroomError(
                f"{where}.finetune: head needs a model with a linear last layer, and a task with classes for whole "
                "images. Set it to true, which trains the whole model."
            )
        if data.is_ready and self.is_scale_open and data.train.images[np.arange(min(8, len(data.train)))].min() < 0:
            raise StillroomError(
                f"{where}: a frozen encoder normalises images in its own way, and this Dataset has normalised them "
                f"already. Give it pixels from 0 to 1, or pass the folder; or set {where}.mean to 0 and std to 1."
            )
        named = dict(zip(data.classes, prompts(data.classes, self.descriptions), strict=True))
        bare = [] if self._knows_the_classes else unlabelled_classes(data, self.task)
        if not (unknown := [name for name in bare if not (network.info.read_names and named[name])]):
            return []
        if network.info.read_names:
            found = f"data.classes: a name such as {some(unknown, 3)} does not say what an image shows"
            remedy = "Describe each such class in data.descriptions, or label a few of its images."
        else:
            found = f"{where}: it cannot read class names, and no training image is labelled {some(unknown, 3)}"
            remedy = f"Label a few images of each class, or set {where}.model to auto."
        if not data.train.labeled:
            raise StillroomError(f"{found}. {remedy}")
        return [f"{found}, so that class cannot be learnt. {remedy}"]

    def fit(self, embeddings: Tensor, seed: int) -> tuple[FittedHead, str]:
        """Writes the head into the network. The sentence says what it was fitted from."""
        network, train, names = self.network, self.data.train, self._names(embeddings)
        assert isinstance(network, Classifier)
        head = self.task.fit_head(HeadData(embeddings, torch.from_numpy(np.array(train.labels)), names, seed))
        if not network.write_classifier(head.weight, head.bias):
            raise StillroomError(
                f"{network.where}.finetune: head needs logits that come straight from the last layer. Set it to true."
            )
        network.info.names = self.data.classes
        counts = {"labels": train.labeled, "class names": int(names.any(1).sum())}
        counts["unlabelled images"] = len(train) - train.labeled
        height, width = network.spec.size
        note = f"Its encoder is frozen, and saw each image once at {height}x{width} pixels. Its head was fitted on "
        note += ", ".join(f"{count:,} {what}" for what, count in counts.items() if count)
        if head.score is not None:
            note += f", and scores {head.score:.1f}% by cross-validation on those labels"
        return head, f"{note}."

    @property
    def _knows_the_classes(self) -> bool:
        return self.network.info.names == self.data.classes and not self.network.is_binary

    def _names(self, embeddings: Tensor) -> Tensor:
        """What is known of the classes without labels: by its own head if it has them, or else by its text tower."""
        data, read_names = self.data, self.network.info.read_names
        assert isinstance(self.network, Classifier)
        if self._knows_the_classes:
            return self.network.heads[0].weight.detach().flatten(1).clone()
        texts = prompts(data.classes, self.descriptions)
        fewest = self.task.counts(data.train.labels[: data.train.labeled], len(data.classes)).min()
        if read_names and any(texts) and fewest < _LABELS_THAT_OUTWEIGH_NAMES:
            return read_names(texts, embeddings)
        return torch.zeros(len(data.classes), embeddings.shape[1])
