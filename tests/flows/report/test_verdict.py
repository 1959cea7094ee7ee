import pytest

from stillroom.core.experiment.evaluation import with_short_baseline
from stillroom.core.experiment.records import short_baseline
from stillroom.flows.report.verdict import verdict


def measured(baseline_steps, gain):
    metrics = {"score_kind": "accuracy", "metric": "top1", "test_images": 900, "exported": "student", "teacher": {}}
    metrics |= {"student": {"top1": 70}, "baseline": {"top1": 70 - gain}, "interval": {"low": 67, "high": 73}}
    metrics["gain"] = {"top1": gain, "low": gain - 1, "high": gain + 1}
    steps = short_baseline({"steps": baseline_steps, "planned_steps": 420}, {"steps": 420})
    return with_short_baseline(metrics, steps) if steps else metrics


def test_a_gain_over_a_baseline_that_was_cut_short_gives_no_verdict():
    metrics = measured(62, gain=20.4)
    sentence = verdict(metrics)
    assert metrics["gain"] is None
    assert "Whether distillation helped is unknown" in sentence
    assert "only 62 of the student's 420 steps" in sentence
    assert "20.4" not in sentence


@pytest.mark.parametrize(("steps", "gain", "finding"), [(400, 20.4, "helped"), (62, -1.7, "hurt")])
def test_the_verdict_holds_with_nearly_equal_steps_or_if_even_a_short_baseline_wins(steps, gain, finding):
    assert verdict(measured(steps, gain)).startswith(f"Distillation {finding}")
