"""Gathers a run's records into one self-contained HTML page."""

import base64
import itertools
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from stillroom.core.files import read_json
from stillroom.flows.report import charts

TEMPLATE = Path(__file__).with_name("page.html.jinja")
_LEADERS, _LISTED_CLASSES = 15, 1000


def verdict(metrics: dict[str, Any]) -> str:
    student, gain = metrics["student"]["top1"], metrics["gain"]
    if gain is None:
        score = "agrees with its teacher on" if metrics["scored_against"] == "teacher" else "is right on"
        return (
            "Whether distillation helped cannot be measured, because no training image has a label: "
            f"the student {score} {student:.1f}% of the test images."
        )
    finding = "helped" if gain["low"] > 0 else "hurt" if gain["high"] < 0 else "made no clear difference"
    return (
        f"Distillation {finding}: the student scores {student:.1f}% against {metrics['baseline']['top1']:.1f}% "
        f"trained alone, a change of {gain['top1']:+.1f} points "
        f"(95% interval {gain['low']:+.1f} to {gain['high']:+.1f})."
    )


def render(out: Path, metrics: dict[str, Any], models: dict[str, Any], classes: list[Any], views: int | None) -> str:
    import jinja2

    teacher, baseline, search, student = (
        read_json(out / name / "record.json") for name in ("teacher", "baseline", "search", "student")
    )
    data = read_json(out / "data/summary.json")
    warnings = teacher["warnings"] + data["warnings"]
    warnings += [f'The empty class "{name}" was skipped.' for name in data["skipped_classes"]]
    warnings += [f"{name} was not written. {why}" for name, why in metrics.get("not_exported", {}).items()]
    warnings += (
        [f"Each image had only {views} augmented views (runtime.views), which can cost accuracy."] if views else []
    )
    trained = [trial for trial in search["trials"] if not trial["rejection"]]
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["data_url"] = lambda svg: "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()
    return environment.from_string(TEMPLATE.read_text("utf-8")).render(
        verdict=verdict(metrics),
        metrics=metrics,
        models=models,
        warnings=warnings,
        data=data,
        student=student,
        recipe=(out / "search/recipe.yaml").read_text("utf-8"),
        training_charts=list(_training_charts(baseline, student, search["before_start"])),
        search=search,
        search_charts=list(_search_charts(trained, search["counts"])),
        leaders=sorted(trained, key=lambda trial: (-trial["epochs"], trial["fitness"]))[:_LEADERS],
        rejections=_rejections(search["trials"]),
        classes=classes[:_LISTED_CLASSES],
    )


def _curves(record: dict[str, Any], figure: str, before: list[Any]) -> dict[str, list[tuple[float, float]]]:
    """One figure by epoch for each member that has it. `before` is the history of the snapshot it went on from."""
    history = record.get("history", [])
    series = {}
    for name in history[0]["members"] if history else []:
        epochs = before + [epoch["members"][name] for epoch in history]
        series[name] = [(number, figures[figure]) for number, figures in enumerate(epochs, 1) if figure in figures]
    return {name: points for name, points in series.items() if points}  # type: ignore[misc]


def _training_charts(baseline: dict[str, Any], student: dict[str, Any], before: list[Any]) -> Iterator[tuple[str, str]]:
    for figure, title in (("val_top1", "Validation top-1 (%)"), ("train_loss", "Training cross-entropy")):
        series = dict(zip(["baseline"], _curves(baseline, figure, []).values(), strict=False))
        yield title, charts.lines(series | _curves(student, figure, before), "epoch", title)
    if shares := _curves(student, "group_weight", []):
        yield "The aggregator's weights", charts.lines(shares, "epoch", "share of the group output")
    # Whatever the sources reported at the end of each epoch.
    epochs = before + [epoch["members"][student["member"]] for epoch in student["history"]]
    for figure in dict.fromkeys(
        key for figures in epochs for key in figures if "/" in key and not key.startswith("loss/")
    ):
        series = _curves(student, figure, before)
        whole = all(value.is_integer() for points in series.values() for _, value in points)
        name = figure.rpartition("/")[2].replace("_", " ")
        yield figure.replace("/", ": ").replace("_", " "), charts.lines(series, "epoch", name, dots=whole)


def _search_charts(trials: list[Any], counts: dict[str, int]) -> Iterator[tuple[str, str]]:
    if trials:
        costs, cost = [trial["cost"] for trial in trials], "cost, in final trainings"
        # Rounded, or the axis would magnify the hair's breadth that breaks a tie.
        best = itertools.accumulate((round(trial["fitness"], 3) for trial in trials), min)
        curve = {"best": list(zip(costs, best, strict=True))}
        yield "Best fitness so far", charts.lines(curve, cost, "fitness (lower is better)", steps=True)
        groups: dict[str, list[tuple[float, float]]] = {}
        for trial in trials:
            groups.setdefault(trial["group"].partition(",")[0], []).append((trial["cost"], trial["val_top1"]))
        yield "Every trial, by round", charts.lines(groups, cost, "validation top-1 (%)", dots=True)
    if counts:
        yield (
            "Operations among the best candidates",
            charts.bars(dict(Counter(counts).most_common(20)), "uses"),
        )


def _rejections(trials: list[Any]) -> list[tuple[str, int, str]]:
    """Each kind of reason, how often it was given, and one recipe that it was given for."""
    kinds: dict[str, list[str]] = {}
    for trial in trials:
        if trial["rejection"]:
            kinds.setdefault(trial["rejection"].partition(". ")[0].rstrip("."), []).append(trial["recipe"])
    return sorted(((reason, len(names), names[0]) for reason, names in kinds.items()), key=lambda row: -row[1])
