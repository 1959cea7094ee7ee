"""The head for one class an image: a logistic regression that corrects what the class names say.

The names are a prior, as in LP++ (Huang et al. 2024). Unlabelled images join the regression with the soft labels that
`Propagation` gives them. With no labels and with all of them, the steps are the same.
"""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional as F

from stillroom.plugin import UNLABELED, FittedHead, HeadData
from stillroom.plugins.tasks.head.folds import folds
from stillroom.plugins.tasks.head.inputs import HeadInputs
from stillroom.plugins.tasks.head.names import name_layer
from stillroom.plugins.tasks.head.propagation import Propagation
from stillroom.plugins.tasks.head.regression import best_scale, logistic_regression

_NAME_WEIGHT = 0.5
_UNLABELLED_WEIGHT = 0.5
_HIGHEST_SCALE = 3.0


class _Regression:
    def __init__(self, data: HeadData) -> None:
        self.data, self.inputs = data, HeadInputs(data)
        self.is_named = data.names.any(1)
        blank = torch.zeros_like(data.names), torch.zeros(len(data.names))
        self.names = name_layer(data.embeddings, data.names) if self.is_named.any() else blank
        self.name_logits = _NAME_WEIGHT * F.linear(data.embeddings, *self.names)

    @cached_property
    def propagation(self) -> Propagation:
        return Propagation(self.inputs.features)

    def fit(self, labels: Tensor, left_out: Tensor) -> tuple[Tensor, Tensor]:
        """The weight and bias on the embeddings. The labels of `left_out` have no effect."""
        is_given = labels != UNLABELED
        labels, classes = labels.masked_fill(left_out, UNLABELED), len(self.is_named)
        targets = F.one_hot(labels.clamp(min=0), classes) * (is_given & ~left_out)[:, None].float()
        is_known = self.is_named | (targets.sum(0) > 0)
        if not is_given.all() and is_known.any() and len(labels) > 1:
            prior = self.name_logits.masked_fill(~is_known, -torch.inf)
            targets = torch.where(is_given[:, None], targets, _UNLABELLED_WEIGHT * self.propagation(labels, prior))
        features, offsets = self.inputs.features[~left_out], self.name_logits[~left_out]
        layer = logistic_regression(features, targets[~left_out], offsets, self.inputs.penalty)
        weight, bias = self.inputs.fold(*layer)
        return weight + _NAME_WEIGHT * self.names[0], bias + _NAME_WEIGHT * self.names[1]


def fit_one_class(data: HeadData) -> FittedHead:
    regression, labels = _Regression(data), data.labels
    weight, bias = regression.fit(labels, torch.zeros(len(labels), dtype=torch.bool))
    out_of_fold = F.linear(data.embeddings, weight, bias)
    if data.probe_penalty is not None:
        return FittedHead(weight, bias, out_of_fold, None)
    for held in folds(labels, data.seed):
        out_of_fold[held] = F.linear(data.embeddings[held], *regression.fit(labels, held))
    # A head that lost the only label of a class without a name cannot know that class.
    is_learnable = regression.is_named | (torch.bincount(labels[labels != UNLABELED], minlength=len(weight)) > 1)
    is_scored = (labels != UNLABELED) & is_learnable[labels]
    if not is_scored.any():
        return FittedHead(weight, bias, out_of_fold, None)
    logits, truth = out_of_fold[is_scored], labels[is_scored]
    # One image's worth of smoothing bounds the scale when no answer is wrong.
    targets = (len(truth) * F.one_hot(truth, len(weight)) + 1 / len(weight)) / (len(truth) + 1)
    scale = best_scale(logits, targets, _HIGHEST_SCALE)
    score = 100 * float((logits.argmax(1) == truth).float().mean())
    return FittedHead(scale * weight, scale * bias, scale * out_of_fold, score)
