"""The `evaluate` stage: the only reader of the test split. It also writes the export and the report."""

import logging
import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from stillroom.core.compute.runtime import Runtime
from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.data.augment import to_view
from stillroom.core.data.store import open_test
from stillroom.core.deploy.export import CHECKED_BATCHES, export
from stillroom.core.deploy.measure import Scored, latencies, score_network
from stillroom.core.files import csv_text, read_json, write_json, write_text
from stillroom.core.networks.network import Network
from stillroom.core.networks.saved import load_network
from stillroom.core.teaching.metrics import paired_gain
from stillroom.core.training.job_builder import member_settings
from stillroom.core.training.validation import reference_labels
from stillroom.flows.caching.fingerprints import code_digest
from stillroom.flows.caching.steps import Step
from stillroom.flows.project import Project
from stillroom.flows.report import page
from stillroom.flows.stages.training import RECORD_VERSION, model_inputs, recipe_code, teacher_inputs
from stillroom.flows.tracking.pipeline_run import PipelineRun

log = logging.getLogger(__name__)


def run(pipeline: PipelineRun) -> None:
    project = pipeline.project
    recipe = load_recipe(project.artifact("search/recipe.yaml"), project.registry)
    students = [member_settings(project.settings.student, member) for member in recipe.students.values()]
    inputs = {
        "files": [
            project.digest_of(project.artifact(name)) for name in ("data", "teacher", "baseline", "search", "student")
        ],
        "models": [
            teacher_inputs(project),
            [model_inputs(project, s)["code"] for s in (project.settings.student, *students)],
        ],
        "code": [code_digest(_work, *recipe_code(project, recipe)), project.digest_of(page.TEMPLATE)],
        "settings": project.settings.runtime.model_dump(include={"device", "views"}),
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
    for name, reason in metrics.get("not_exported", {}).items():
        log.warning("%s was not written: %s", name, reason)
    log.info(
        "%s\nReport: %s\nExport: %s",
        page.verdict(metrics),
        project.out / "evaluation/report.html",
        project.out / "export",
    )


def score_on_test(project: Project, networks: dict[str, Network]) -> dict[str, Scored]:
    builder, test = project.taught_builder, open_test(project.out / "data")
    labels, runtime = (
        reference_labels(test, builder.teachers),
        replace(Runtime.choose(project.settings.runtime), bf16=False),
    )
    return {name: score_network(net, test, labels, builder.training_counts, runtime) for name, net in networks.items()}


def _work(project: Project, files: Path, scratch: Path) -> None:
    out, builder = project.out, project.taught_builder
    folders = {
        f"teacher_{i + 1}" if i else "teacher": out / f"teacher/models/{i}" for i in range(len(builder.teachers))
    }
    folders |= {name: out / name for name in ("baseline", "student") if (out / name / "model.json").exists()}
    networks = {name: load_network(folder, project.registry, name) for name, folder in folders.items()}
    scored, times = score_on_test(project, networks), latencies(networks)
    metrics: dict[str, Any] = {
        "version": RECORD_VERSION,
        "teacher": None,
        "baseline": None,
        "student": None,
        "gain": None,
    }
    metrics |= {name: each.figures | {"latency_ms": times[name]} for name, each in scored.items()}
    if "baseline" in scored:
        metrics["gain"] = paired_gain(scored["student"].correct, scored["baseline"].correct)
    summary = read_json(out / "data/summary.json")
    metrics["test_images"] = summary["images"]["test"]
    metrics["scored_against"] = "labels" if open_test(out / "data").labeled else "teacher"

    student, validation = networks["student"], builder.data.validation
    pixels = validation.images[np.arange(min(len(validation), max(CHECKED_BATCHES)))]
    if failures := export(student.module, student.preprocess(to_view(pixels, torch.device("cpu"))), files / "export"):
        metrics["not_exported"] = failures
    shutil.copyfile(out / "student/model.json", files / "export/model.json")

    classes = [
        {"class": name, "training_images": int(builder.training_counts[index])}
        | {
            role: None if np.isnan(each.by_class[index]) else round(each.by_class[index], 2)
            for role, each in scored.items()
        }
        for index, name in enumerate(builder.classes)
    ]
    write_json(files / "evaluation/metrics.json", metrics)
    write_text(files / "evaluation/classes.csv", csv_text(classes, list(classes[0])))
    models = {name: read_json(folder / "model.json") for name, folder in folders.items()}
    write_text(
        files / "evaluation/report.html",
        page.render(out, metrics, models, classes, project.settings.runtime.views),
    )
