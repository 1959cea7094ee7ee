"""Writes the `evaluate` stage's export, and measures its files on the test images."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from stillroom.core.config.student_settings import Limit
from stillroom.core.data.store import Split
from stillroom.core.experiment.scoring import Scored, Scorer
from stillroom.core.export.delivery import INT8_FILE, deliver
from stillroom.core.export.export_scorer import ExportScorer
from stillroom.core.export.exported_model import ExportedModel
from stillroom.core.export.formats import OneTensor
from stillroom.core.export.limited_file import LimitedFile
from stillroom.core.export.measure import latencies_of
from stillroom.core.export.samples import Samples
from stillroom.core.export.seen_images import SeenImages
from stillroom.core.models.card import read_card
from stillroom.core.models.network import Network
from stillroom.core.models.saved import save_network
from stillroom.core.timer import Stopwatch
from stillroom.core.training.pace import Deadline


def export_student(
    scorer: Scorer,
    targets: Sequence[str],
    limit: Limit,
    networks: dict[str, Network],
    student: Scored,
    test: Split,
    metrics: dict[str, Any],
    folder: Path,
    deadline: Deadline | None,
) -> None:
    """Write the student's files, and add to `metrics` what is measured on them.

    Scores go in under the task's own names, such as `top1`. The caller renames those that are not accuracy.
    """
    setup, network = scorer.setup, student.network
    save_network(network, folder, setup.classes(scorer.teachers))
    data = setup.data.for_scoring(bool(scorer.teachers))
    SeenImages.of(setup.data, scorer.test).save(folder)
    samples = Samples.of(data, scorer.labels(data.validation))
    watch, deadline = Stopwatch(), deadline or Deadline(math.inf)
    written = deliver(network, samples, setup.task, folder, setup.registry, targets, deadline.end)
    exported = ExportScorer(OneTensor(network.release()), read_card(folder), setup.task, test.images, student.labels)
    if INT8_FILE in written.quantized:
        outputs = exported.outputs(model := ExportedModel(folder, setup.registry, int8=True))
        size = {"parameters": student.figures["parameters"], "size_mb": model.size_mb}
        scores = setup.task.metrics.scores(outputs, student.labels, network.info.decision, scorer.counts)
        metrics["int8"] = scores | size
        metrics["quantization"] = asdict(written.quantized[INT8_FILE])
    metrics["targets"] = exported.of_targets(
        folder, targets, written, setup.registry, deadline.stage_end(watch.cores())
    )
    files = {"student": folder / "model.onnx", "int8": folder / INT8_FILE}
    files = {name: path for name, path in files.items() if path.exists()}
    limited = LimitedFile.of(limit, targets, setup.registry)
    limits = {} if limited else {"student": limit.latency_ms or math.inf}
    times, others = latencies_of(networks, files, limits, scorer.stored_teachers)
    for name, milliseconds in times.items():
        metrics[name]["latency_ms"] = milliseconds
    extras = {"not_exported": written.failures, "timed_without_onnx": others, "limit": limit.bounds}
    metrics |= {key: value for key, value in extras.items() if value}
    if limited:
        figures = {key: limited.figures(metrics).get(key) for key in ("size_mb", "latency_ms")}
        metrics["limited_file"] = {"name": limited.name, **figures}
