"""A run's outcome in a sentence, for the report and the terminal."""

from typing import Any

from stillroom.core.errors import some

_LEAST_AGREEMENT = 99


def verdict(metrics: dict[str, Any]) -> str:
    missed = metrics.get("never_found")
    return _outcome(metrics) + (f" It never found the class {some(missed)} in the test images." if missed else "")


def _outcome(metrics: dict[str, Any]) -> str:
    metric = metrics["metric"]
    student = metrics["student"][metric]
    if metrics["scored_against"] == "teacher":
        return (
            f"Accuracy is unknown, because no test image has a label. Against its teacher's answers the student scores "
            f"{student:.1f}%. To find out, label the random images in labels/sample.csv."
        )
    if metrics["gain"] is None:
        return (
            f"The student scores {student:.1f}% on the test images. There is no baseline to compare it with, because "
            "no training image has a label."
        )
    if metrics["exported"] == "baseline":
        is_asked_for = metrics.get("asked_for") == "baseline"
        why = "export.model asks for it" if is_asked_for else "The student did better on validation without a teacher"
        return (
            f"{why}, so the baseline is what was exported. "
            f"On the test images it scores {student:.1f}%. The distilled student scores "
            f"{metrics['distilled'][metric]:.1f}%, {_change(metrics['distilled_gain'], metric)}."
        )
    gain = metrics["gain"]
    if metrics["teacher"] is None and metrics.get("student_is_baseline"):
        return f"No teacher was used. Trained on the labels alone, the student scores {student:.1f}%."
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
    limited = metrics["student"] | metrics.get("limited_file", {"name": "the export"})
    for key, bound in metrics.get("limit", {}).items():
        if (limited[key] or 0) > bound:
            found.append(f"The {key} of {limited['name']} measured {limited[key]:.4g}, over the limit of {bound:g}.")
    int8_files = {"model.int8.onnx": metrics}
    for name, target in metrics.get("targets", {}).items():
        int8_files[f"The int8 file for {name}"] = target["int8"]
        if target["agreement"] is not None and target["agreement"] < _LEAST_AGREEMENT:
            found.append(f"The file for {name} gives only {target['agreement']:.1f}% of the student's answers.")
    for name, figures in int8_files.items():
        if (int8 := figures.get("quantization")) and int8["float_score"] - int8["score"] > 1:
            scores = f"{int8['score']:.1f}% on validation against {int8['float_score']:.1f}% in float"
            why = "neither distilling it again nor leaving layers in float recovered that"
            why = "runtime.minutes left no time to recover that" if int8.get("hurried") else why
            found.append(f"{name} scores {scores}, and {why}.")
        if int8 and int8["float_layers"] == int8["layers"]:
            found.append(f"{name} is small but no faster: it computes in float, since int8 arithmetic lost too much.")
    return found
