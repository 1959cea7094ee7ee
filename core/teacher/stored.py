"""A teacher whose outputs were stored, once for each image. Every view of an image is taught the same."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stillroom.core.compute.runtime import Kept
from stillroom.core.contracts.outputs import Outputs, Shapes
from stillroom.core.contracts.task import Views
from stillroom.core.data.augment import Augmenter
from stillroom.core.data.store import Split
from stillroom.core.teacher.teacher import Feed, Run, Teacher


class StoredTeacher(Teacher):
    def __init__(self, splits: Mapping[str, Outputs], weight: float = 1) -> None:
        """`splits` has logits and embeddings by the split's name, with a row for each of its images."""
        super().__init__(weight)
        self._splits = splits

    def key_parts(self) -> Any:
        return self._splits, self.weight

    @property
    def shapes(self) -> Shapes:
        outputs = self._splits["train"]
        return Shapes(outputs.logits.shape[1], outputs.embedding.shape[-1], ())

    def feed(self, stages: Mapping[int, tuple[int, int]], embedding: bool, views: Augmenter, run: Run) -> Feed:
        return _StoredFeed(self._splits["train"])

    def outputs(self, split: Split, count: int, embeddings: bool = False, kept: Kept | None = None) -> Outputs:
        stored = self._splits[split.name]
        logits = kept(stored.logits[:count], np.arange(count)) if kept else stored.logits[:count]
        return Outputs(logits, stored.embedding[:count])


class _StoredFeed(Feed):
    def __init__(self, outputs: Outputs) -> None:
        self._outputs = outputs

    def __call__(self, fetched: Mapping[str, Tensor], views: Views) -> Outputs:
        """A view that mixes two images gets that mix of their outputs."""
        share = torch.from_numpy(views.share).float()[:, None]

        def mixed(rows: Tensor) -> Tensor:
            found = rows[views.partners].float().lerp(rows[views.indices].float(), share) if len(rows) else rows
            return found.to(views.images.device)

        return self._outputs.apply(mixed)
