"""A run's outcome in a sentence, for the report and the terminal."""

from typing import Any

from stillroom.core.errors import some


def verdict(metrics: dict[str, Any]) -> str:
    missed = metrics.get("never_found")
    return _outcome(metrics) + (f" It never found the class {some(missed)} in the test images." if missed else "")


def _outcome(metrics: dict[str, Any]) -> str:
    metric = metrics["metric"]
    student = metrics["student"][metric]
    if metrics["gain"] is None:
        reference = "its teacher's predictions for" if metrics["scored_against"] == "teacher" else "the labels of"
        return (
            "Whether distillation helped cannot be measured, because no training image has a label: "
            f"the student scores {student:.1f}% against {reference} the test images."
        )
    if metrics["exported"] == "baseline":
        return (
            "The student did better on validation without a teacher, so the baseline is what was exported. "
            f"On the test images it scores {student:.1f}%. The distilled student scores "
            f"{metrics['distilled'][metric]:.1f}%, {_change(metrics['distilled_gain'], metric)}."
        )
    gain = metrics["gain"]
    finding = "helped" if gain["low"] > 0 else "hurt" if gain["high"] < 0 else "made no clear difference"
    return (
        f"Distillation {finding}: the student scores {student:.1f}% against {metrics['baseline'][metric]:.1f}% "
        f"without a teacher, {_change(gain, metric)}."
    )


def _change(gain: dict[str, float], metric: str) -> str:
    return f"a change of {gain[metric]:+.1f} points (95% interval {gain['low']:+.1f} to {gain['high']:+.1f})"


def shortfalls(metrics: dict[str, Any]) -> list[str]:
    """Warnings about an export that is not what was asked for."""
    found = [f"{name} was not written. {why}" for name, why in metrics.get("not_exported", {}).items()]
    for key, bound in metrics.get("limit", {}).items():
        if metrics["student"][key] > bound:
            found.append(f"The export's {key} measured {metrics['student'][key]:.4g}, over the limit of {bound:g}.")
    if (int8 := metrics.get("quantization")) and int8["float_score"] - int8["score"] > 1:
        found.append(
            f"model.int8.onnx scores {int8['score']:.1f}% on validation against {int8['float_score']:.1f}% in float. "
            "Leaving its most sensitive layers in float did not close the gap."
        )
    return found
