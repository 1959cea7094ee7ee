"""What a task is given to fit a linear head on a frozen encoder's embeddings, and what it gives back."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class HeadData:
    embeddings: Tensor
    """(N, D), of all the training images."""
    labels: Tensor
    """As the task encodes them. Any number may be `UNLABELED`."""
    names: Tensor
    """(classes, D): `embeddings @ names.T` are zero-shot logits. A row is zero where the class's name says nothing."""
    seed: int = 0


@dataclass(frozen=True)
class FittedHead:
    weight: Tensor
    """(classes, D). An image's logits are `embedding @ weight.T + bias`."""
    bias: Tensor
    out_of_fold: Tensor
    """(N, classes): each training image's logits from a head that did not see its label."""
    score: float | None
    """The task's metric by cross-validation on the training labels, or None where they are too few to tell. It is
    not shown to users, since labels that `review` asked for are no fair sample."""
