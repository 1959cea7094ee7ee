"""The parts of a task that use a teacher's outputs: to teach a student, and to review the labels."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor

from stillroom.core.contracts.labels import UNLABELED, Views
from stillroom.core.contracts.outputs import Outputs


class TeacherOutputs:
    """The defaults suit outputs that describe a whole image, and so stay the same when it is cropped or flipped."""

    needs_decision: ClassVar[bool] = False
    """If true, a teacher's decision is tuned when its outputs are stored, and `for_views` is given it."""

    def compress(self, logits: Tensor) -> Tensor:
        """Return a teacher's logits as they are stored for every image: in the same form, but perhaps smaller."""
        return logits

    def for_views(self, stored: Outputs, views: Views, decision: Mapping[str, Any]) -> Outputs:
        """Return the outputs for `views`, from those stored for all training images.

        A view that mixes two images gets the same mix of their outputs.
        """
        share = torch.from_numpy(views.share).float()[:, None]
        return stored.apply(lambda x: x[views.partners].float().lerp(x[views.indices].float(), share) if len(x) else x)

    def pseudo_labels(self, teachers: Sequence[Outputs], weights: Sequence[float]) -> Tensor:
        """Return the teachers' joint answer, encoded as labels are. Only data with unlabelled images needs this."""
        raise NotImplementedError

    def fill_labels(self, labels: Tensor, teachers: Sequence[Outputs], weights: Sequence[float]) -> Tensor:
        """Return a batch's labels, with a pseudo-label for each image that has none."""
        guessed = self.pseudo_labels(teachers, weights)
        if (labels == UNLABELED).all():
            return guessed
        return torch.where(labels == UNLABELED, guessed, labels)


class LabelReview:
    """Tells `stillroom review` which images to list. Each method gets a teacher's outputs."""

    write_annotations: ClassVar[Callable[..., Path] | None] = None
    """Set this where answers are corrected in an annotation tool, and not on the review page.

    It is called with a folder, each image's path, size and answer, and the model's card. It writes the answers into
    the folder, and returns what the user is to open.
    """

    def uncertainty(self, outputs: Outputs) -> Tensor:
        """Return how unsure the teacher is of each image. The user is asked for the labels of the highest."""
        raise NotImplementedError

    def disagreement(self, outputs: Outputs, labels: Tensor) -> Tensor:
        """Return how strongly the teacher disputes each label, and 0 where it does not."""
        raise NotImplementedError

    def ranked_classes(self, logits: Tensor) -> list[int]:
        """Return the classes for the review page to offer for one image, the likeliest first."""
        return []
