"""The head for any number of classes an image: a logistic regression for each, which corrects what its name says."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from stillroom.plugin import UNLABELED, FittedHead, HeadData, Labels, Metrics, Outputs, StillroomError
from stillroom.plugins.tasks.head.folds import folds
from stillroom.plugins.tasks.head.inputs import HeadInputs
from stillroom.plugins.tasks.head.regression import logistic_regression

_NAME_WEIGHT = 0.5


def fit_several_classes(data: HeadData, labels: Labels, metrics: Metrics) -> FittedHead:
    strata = torch.from_numpy(np.asarray(labels.strata(data.labels.numpy())))
    is_given, inputs = strata != UNLABELED, HeadInputs(data)
    if is_given.sum() < 2:
        raise StillroomError(
            "data.source: where an image may show several classes, names cannot tell how many it shows. "
            "Label some images of each class."
        )
    names = _NAME_WEIGHT * data.names
    centre = (data.embeddings @ names.T).mean(0)

    def fit(chosen: Tensor) -> tuple[Tensor, Tensor]:
        targets = data.labels[chosen].float()
        start = ((targets.sum(0) + 0.5) / (len(targets) + 1)).logit() - centre
        offsets = F.linear(data.embeddings[chosen], names, start)
        layer = logistic_regression(inputs.features[chosen], targets, offsets, inputs.penalty, is_exclusive=False)
        weight, bias = inputs.fold(*layer)
        return weight + names, bias + start

    weight, bias = fit(is_given)
    out_of_fold = F.linear(data.embeddings, weight, bias)
    if data.probe_penalty is not None:
        return FittedHead(weight, bias, out_of_fold, None)
    for held in folds(strata, data.seed):
        out_of_fold[held] = F.linear(data.embeddings[held], *fit(is_given & ~held))
    outputs, truth = Outputs(out_of_fold[is_given], torch.empty(0)), data.labels[is_given]
    scale = metrics.logit_scale(outputs, truth)
    return FittedHead(scale * weight, scale * bias, scale * out_of_fold, metrics.scores(outputs, truth)[metrics.main])
