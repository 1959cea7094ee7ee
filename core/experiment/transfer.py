"""How well a pretrained student's features fit the classes already, and so how far training should move them.

A rate that learns shop products quickly makes the same network forget what it knew of everyday things.
"""

import numpy as np

from stillroom.core.compute.runtime import Runtime
from stillroom.core.contracts.augment_settings import AugmentSettings
from stillroom.core.contracts.score_kind import ScoreKind
from stillroom.core.data.augment import Augmenter
from stillroom.core.data.held_out import score_kind
from stillroom.core.models.network import Network
from stillroom.core.teacher.probe import fit_probe
from stillroom.core.training.setup import Setup

_IMAGES_A_CLASS, _FEWEST_IMAGES, _MOST_IMAGES = 8, 256, 2048
_POOR_SCORE, _GOOD_SCORE = 55, 75
_LEAST_SCALE, _SCALE_WITHOUT_LABELS = 0.25, 0.5


def probe_score(network: Network, setup: Setup) -> float | None:
    """Of a linear classifier on its embedding, on validation. None without held-out labels or an embedding."""
    data, runtime = setup.data, Runtime.choose(setup.runtime)
    is_held_out = score_kind(data.validation, data.train) is ScoreKind.ACCURACY
    if not (data.train.labeled and is_held_out and network.shapes.embedding):
        return None
    count = min(max(_FEWEST_IMAGES, _IMAGES_A_CLASS * len(data.classes)), _MOST_IMAGES)
    plain = Augmenter(data.train.images, data.train.labeled, AugmentSettings(), setup.seed, runtime.device)
    return fit_probe(network, data, setup.task, runtime, [plain], count).metric


def rate_scale(score: float | None) -> float:
    """`train.lr_scale` for a student with this `probe_score`."""
    if score is None:
        return _SCALE_WITHOUT_LABELS
    return round(_LEAST_SCALE ** float(np.interp(score, (_POOR_SCORE, _GOOD_SCORE), (0, 1))), 2)
