"""Logits as grades. Exports and logged models carry a copy of this file, so it imports only NumPy."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def median_grades(logits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each image's median grade, which has the least expected distance to the truth, and its probability."""
    probabilities = np.exp(logits - logits.max(1, keepdims=True))
    probabilities /= probabilities.sum(1, keepdims=True)
    grades = (probabilities.cumsum(1) >= 0.5).argmax(1)
    return grades, probabilities[np.arange(len(grades)), grades]


def named_grades(logits: np.ndarray, card: Mapping[str, Any]) -> list[tuple[str, float]]:
    grades, probabilities = median_grades(logits)
    return [(card["classes"][grade], float(value)) for grade, value in zip(grades, probabilities, strict=True)]
