"""The `evaluate` stage: the only reader of the test split. It also writes the export and the report."""

import logging
import math
import shutil
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from stillroom.core.compute.runtime import Runtime
from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.contracts.dense import DenseTask
from stillroom.core.contracts.outputs import Outputs
from stillroom.core.contracts.task import Task
from stillroom.core.data.store import Split, open_test
from stillroom.core.export.delivery import INT8_FILE, Samples, deliver, file_outputs
from stillroom.core.export.measure import latencies_of, outputs_on, size_of
from stillroom.core.files import csv_text, read_json, write_json, write_text
from stillroom.core.models.card import read_card
from stillroom.core.models.network import Network
from stillroom.core.models.saved import load_network
from stillroom.core.search.baseline import loses
from stillroom.core.training.validation import reference_labels
from stillroom.flows.caching.fingerprints import code_digest
from stillroom.flows.caching.steps import Step
from stillroom.flows.project import Project
from stillroom.flows.report import mistakes, page, pictures, verdict
from stillroom.flows.stages.training import RECORD_VERSION, model_inputs, recipe_code, student_settings, teacher_inputs
from stillroom.flows.tracking.pipeline_run import PipelineRun

log = logging.getLogger(__name__)

_OUTPUTS = ("data", "teacher", "baseline", "search", "student")


@dataclass(frozen=True)
class Scored:
    figures: dict[str, float]
    outputs: Outputs
    labels: Tensor
    decision: dict[str, Any]


def run(pipeline: PipelineRun) -> None:
    project = pipeline.project
    recipe = load_recipe(project.artifact("search/recipe.yaml"), project.registry)
    students = [*project.settings.students, *(student_settings(project, member) for member in recipe.students.values())]
    inputs = {
        "files": [project.digest_of(project.artifact(name)) for name in _OUTPUTS],
        "models": [teacher_inputs(project), [model_inputs(project, student)["code"] for student in students]],
        "code": [code_digest(_work, *recipe_code(project, recipe)), project.digest_of(page.TEMPLATE)],
        "settings": [
            project.settings.runtime.model_dump(include={"device", "views"}),
            _stated(project),
            project.settings.student.limit.bounds,
        ],
    }
    step = Step(project, "evaluate", inputs, _work)
    with pipeline.child("evaluate", {"recipe": recipe.name}) as tracked:
        pipeline.run(step, tracked)
        for name in ("export", "evaluation"):
            step.publish(name, name)
        metrics = read_json(step.files / "evaluation/metrics.json")
        for run in (tracked, pipeline.parent):
            run.log_metrics({key: value for key, value in metrics.items() if key != "version"})
        tracked.artifacts += map(str, sorted((step.files / "evaluation").iterdir()))
        pipeline.parent.artifacts += [
            str(step.files / "evaluation/report.html"),
            str(project.out / "search/recipe.yaml"),
        ]
        pipeline.parent.model = str(step.files / "export")
    for warning in verdict.shortfalls(metrics):
        log.warning("%s", warning)
    report, export = project.out / "evaluation/report.html", project.out / "export"
    log.info("%s\nReport: %s\nExport: %s", verdict.verdict(metrics), report, export)


def score_on_test(project: Project, networks: dict[str, Network]) -> dict[str, Scored]:
    builder, test, runtime = (
        project.taught_builder,
        open_test(project.out / "data"),
        Runtime.choose(project.settings.runtime),
    )
    task, validation = builder.task, builder.data.validation
    labels, scored = reference_labels(test, builder.teachers, task), {}
    for name, network in networks.items():
        outputs, decision = outputs_on(network, test, runtime, task), network.decision
        if not decision and type(task).decision is not Task.decision:  # A teacher that came with its weights.
            held = reference_labels(validation, builder.teachers, task)
            decision = task.decision(outputs_on(network, validation, runtime, task), held)
        figures = task.test_scores(outputs, labels, decision, builder.training_counts) | size_of(network)
        scored[name] = Scored(figures, outputs, labels, decision)
    return scored


def _stated(project: Project) -> list[str]:
    """The settings in the report's table that the user chose."""
    train, data = project.settings.train, project.settings.data
    return [key for key, value in train if value is not None] + ["augment"] * ("augment" in data.model_fields_set)


def _folders(project: Project) -> dict[str, Path]:
    """Where each network of the report is. `student` is the one that is exported."""
    out, metric = project.out, project.builder.task.metric
    folders = {
        f"teacher_{i + 1}" if i else "teacher": out / f"teacher/models/{i}"
        for i in range(len(project.settings.teachers))
    }

    def validation(folder: Path) -> dict[str, float]:
        return read_json(folder / "record.json")["metrics"]

    def shape(folder: Path) -> list[Any]:
        return [read_card(folder)[key] for key in ("model", "options", "size", "cut")]

    trained = [folder for folder in (out / "baseline", out / "student/baseline") if (folder / "model.json").exists()]
    if baselines := [folder for folder in trained if shape(folder) == shape(trained[-1])]:
        folders["baseline"] = best = max(baselines, key=lambda folder: validation(folder)[f"val_{metric}"])
        is_guarded = read_json(out / "search/record.json").get("yields_to_baseline")
        if is_guarded and loses(validation(out / "student"), validation(best), metric):
            return folders | {"distilled": out / "student", "student": best}
    return folders | {"student": out / "student"}


def _export(
    project: Project, networks: dict[str, Network], student: Scored, metrics: dict[str, Any], folder: Path
) -> None:
    """Write the student's files, and add to `metrics` what is measured on them."""
    builder, network = project.taught_builder, networks["student"]
    samples = Samples.of(builder.data, reference_labels(builder.data.validation, builder.teachers, builder.task))
    failures, quantized = deliver(network, samples, builder.task, folder, project.registry)
    if quantized:
        outputs = file_outputs(folder / INT8_FILE, network, open_test(project.out / "data"), builder.task)
        metrics["int8"] = builder.task.test_scores(outputs, student.labels, student.decision, builder.training_counts)
        metrics["int8"] |= {
            "parameters": student.figures["parameters"],
            "size_mb": (folder / INT8_FILE).stat().st_size / 1e6,
        }
        metrics["quantization"] = asdict(quantized)
    written = {"student": folder / "model.onnx", "int8": folder / INT8_FILE}
    files, limit = {name: path for name, path in written.items() if path.exists()}, project.settings.student.limit
    times, others = latencies_of(networks, files, {"student": limit.latency_ms or math.inf})
    for name, milliseconds in times.items():
        metrics[name]["latency_ms"] = milliseconds
    extras = {"not_exported": failures, "timed_without_onnx": others, "limit": limit.bounds}
    metrics |= {key: value for key, value in extras.items() if value}


def _mistakes(task: Task, test: Split, scored: dict[str, Scored], classes: Sequence[str]) -> page.Examples:
    truth = [task.describe(label, classes) for label in scored["student"].labels.numpy()]
    said = {
        role: mistakes.names_in(task.answers(x.outputs.logits.numpy(), {"classes": classes, "decision": x.decision}))
        for role, x in scored.items()
    }
    differing = mistakes.disagreements(test.images, truth, said["teacher"], said["student"]) if len(said) > 1 else []
    return page.Examples(mistakes.confusions(truth, said["student"]), differing)


def _work(project: Project, files: Path, scratch: Path) -> None:
    out, builder, folders = project.out, project.taught_builder, _folders(project)
    task, test = builder.task, open_test(out / "data")
    networks = {name: load_network(folder, project.registry, name) for name, folder in folders.items()}
    scored = score_on_test(project, networks)
    student = scored["student"]
    metrics: dict[str, Any] = {"version": RECORD_VERSION, "task": builder.data.task, "metric": task.metric}
    metrics |= dict.fromkeys(("teacher", "baseline", "student", "gain"))
    metrics |= {name: each.figures for name, each in scored.items()}
    for name, key in (("student", "gain"), ("distilled", "distilled_gain")):
        if name in scored and "baseline" in scored:
            metrics[key] = task.gain(scored[name].outputs, scored["baseline"].outputs, student.labels)
    metrics["exported"] = "baseline" if "distilled" in scored else "student"
    metrics["test_images"], metrics["scored_against"] = len(test), "labels" if test.labeled else "teacher"

    _export(project, networks, student, metrics, files / "export")
    shutil.copyfile(folders["student"] / "model.json", files / "export/model.json")

    by_class = {role: task.class_scores(each.outputs, each.labels) for role, each in scored.items()}
    classes = [
        {"class": name, "training_images": int(count)}
        | {role: None if np.isnan(scores[index]) else round(scores[index], 2) for role, scores in by_class.items()}
        for index, (name, count) in enumerate(zip(builder.classes, builder.training_counts, strict=True))
    ]
    write_json(files / "evaluation/metrics.json", metrics)
    write_text(files / "evaluation/classes.csv", csv_text(classes, list(classes[0])))
    shown: dict[str, Scored] = {role: scored[role] for role in ("teacher", "student") if role in scored}
    if isinstance(task, DenseTask):
        decided = {role: (networks[role], each.decision) for role, each in shown.items()}
        examples = page.Examples(pictures=pictures.side_by_side(task, test, decided, builder.classes))
    else:
        examples = _mistakes(task, test, shown, builder.classes)
    findings = page.Findings(
        metrics=metrics,
        titles=task.titles,
        folders=folders,
        classes=classes,
        examples=examples,
        stated=_stated(project),
        views=project.settings.runtime.views,
    )
    write_text(files / "evaluation/report.html", page.render(out, findings))
