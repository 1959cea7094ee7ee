"""The `evaluate` stage: the only reader of the test split. It also writes the export."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from stillroom.core.config.export_settings import ExportSettings
from stillroom.core.config.student_settings import Limit
from stillroom.core.experiment.export import export_student
from stillroom.core.experiment.records import RECORD_VERSION
from stillroom.core.experiment.scoring import Scored, Scorer, teacher_role
from stillroom.core.experiment.training import Outcome, best_baseline, loses
from stillroom.core.experiment.workspace import Workspace
from stillroom.core.export.originals import as_exported
from stillroom.core.models.network import Network
from stillroom.core.models.saved import card_of
from stillroom.core.models.weights import weights_digest


@dataclass(frozen=True)
class Evaluation:
    scorer: Scorer
    teachers: Sequence[Callable[[], Network]]
    student: Outcome
    baselines: Sequence[Outcome]
    yields_to_baseline: bool
    limit: Limit
    export: ExportSettings

    @cached_property
    def outcomes(self) -> dict[str, Outcome]:
        """By role. `student` is the one that is exported."""
        metric, data = self.scorer.setup.task.metric, self.scorer.setup.data
        self.export.check_labels(data.train.labeled)
        if (baseline := best_baseline(self.baselines, metric)) is None:
            return {"student": self.student}
        # Without validation labels the baseline was scored on its training images, which proves nothing.
        is_compared = self.export.wants_best(self.yields_to_baseline) and data.validation.labeled
        if self.export.model == "baseline" or (is_compared and loses(self.student, baseline, metric)):
            return {"baseline": baseline, "distilled": self.student, "student": baseline}
        return {"baseline": baseline, "student": self.student}


def evaluate(spec: Evaluation, export: Path, workspace: Workspace) -> tuple[dict[str, Any], dict[str, Scored]]:
    """The content of `metrics.json`, and each network's answers."""
    networks = {teacher_role(index): load() for index, load in enumerate(spec.teachers)}
    scorer, task = spec.scorer.with_test_outputs(workspace.images, networks), spec.scorer.setup.task
    networks |= {role: outcome.network() for role, outcome in spec.outcomes.items() if outcome.network}
    test = as_exported(scorer.test, card_of(networks["student"], ()), workspace.originals)
    alike = [role for role in spec.outcomes if networks[role].spec.size == networks["student"].spec.size]
    is_same = "baseline" in alike and len({weights_digest(networks[x].module) for x in ("baseline", "student")}) == 1
    scored = scorer.score(
        {x: networks[x] for x in networks if x != "baseline" or not is_same}, dict.fromkeys(alike, test)
    )
    scored = {role: scored.get(role, scored["student"]) for role in networks}
    metrics: dict[str, Any] = {"version": RECORD_VERSION, "task": scorer.setup.data.task, "metric": task.metric}
    metrics |= dict.fromkeys(("teacher", "baseline", "student", "gain"))
    metrics |= {name: each.figures for name, each in scored.items()}
    for name, key in (("student", "gain"), ("distilled", "distilled_gain")):
        if name in scored and "baseline" in scored:
            metrics[key] = task.gain(scored[name].outputs, scored["baseline"].outputs, scored[name].labels)
    metrics["exported"] = "baseline" if "distilled" in scored else "student"
    metrics |= {"student_is_baseline": True} if is_same else {}
    metrics |= {"asked_for": spec.export.model} if spec.export.model else {}
    metrics |= {"test_images": len(scorer.test), "scored_against": "labels" if scorer.test.labeled else "teacher"}
    if scorer.test.labeled:
        by_class = task.class_scores(scored["student"].outputs, scored["student"].labels)
        metrics["never_found"] = [scorer.setup.classes(scorer.teachers)[n] for n in np.flatnonzero(by_class == 0)]
    export_student(
        scorer, spec.export.targets, spec.limit, networks, scored["student"], test, metrics, export, workspace.deadline
    )
    return metrics, scored
