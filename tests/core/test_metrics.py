import csv

import numpy as np
import pytest
import torch
from workshop import SHARED, needs_shared

from stillroom.core.teaching import metrics


@needs_shared
@pytest.mark.parametrize(("other", "expected"), [("hinton", 47.72), ("semckd", 25.58), ("crd", 17.41)])
def test_ari_on_the_modreduce_tables(other, expected):
    rows = list(csv.DictReader((SHARED / "reference/modreduce_tables.csv").read_text().splitlines()))
    columns = ([float(row[name]) for row in rows] for name in ("modreduce", other, "student_alone"))
    assert metrics.average_relative_improvement(*columns) == pytest.approx(expected, abs=0.005)


def test_ari_is_undefined_where_the_other_does_not_beat_alone():
    assert metrics.average_relative_improvement([75], [72], [70]) == 150
    assert metrics.average_relative_improvement([75, 75], [72, 70], [70, 70]) is None


def test_the_interval_covers_the_true_gain_95_times_in_100():
    generator, covered = np.random.default_rng(0), 0
    for _ in range(2000):
        cell = generator.choice(4, 300, p=[0.6, 0.08, 0.03, 0.29])
        gain = metrics.paired_gain(np.isin(cell, (0, 1)), np.isin(cell, (0, 2)))
        covered += gain["low"] <= 5 <= gain["high"]
    assert covered / 2000 == pytest.approx(0.95, abs=0.015)


def test_long_tailed_accuracy():
    by_class = metrics.class_accuracy(np.array([1, 1, 1, 0, 0, 1]), np.array([0, 0, 1, 1, 2, 3]), 5)
    found = metrics.long_tail_accuracy(by_class, np.array([101, 100, 20, 19, 5]))
    assert found == {"balanced": 62.5, "many_shot": 100, "medium_shot": 25, "few_shot": 100}


def test_likeness_ignores_what_does_not_matter():
    torch.manual_seed(0)
    x, rotation = torch.randn(200, 6), torch.linalg.qr(torch.randn(6, 6))[0]
    assert metrics.linear_cka(x, 3 * x @ rotation + 1) == pytest.approx(1)
    assert metrics.linear_cka(x, torch.randn(200, 4)) < 0.1
    assert metrics.sharpness_gap(x, x + 5) == pytest.approx(0, abs=1e-5)
    assert metrics.sharpness_gap(x, 2 * x) == metrics.sharpness_gap(2 * x, x) > 0.5
