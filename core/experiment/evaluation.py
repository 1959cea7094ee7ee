"""The `evaluate` stage: the only reader of the test split. It also writes the export."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from stillroom.core.config.student_settings import Limit
from stillroom.core.contracts.score_kind import ScoreKind
from stillroom.core.data.held_out import shared_images
from stillroom.core.experiment.export import export_student
from stillroom.core.experiment.records import RECORD_VERSION, short_baseline
from stillroom.core.experiment.scoring import Scored, Scorer, teacher_role
from stillroom.core.experiment.training import Outcome, best_baseline, loses
from stillroom.core.experiment.workspace import Workspace
from stillroom.core.export.originals import as_exported
from stillroom.core.models.network import Network
from stillroom.core.models.saved import card_of
from stillroom.core.models.weights import weights_digest

_INT8_SCORES = ("score", "first_score", "float_score")
"""The figures under `quantization`, which are taken on validation."""


@dataclass(frozen=True)
class Finalists:
    """The trained models, of which one is exported."""

    student: Outcome
    baselines: Sequence[Outcome]
    metric: str
    wanted: str | None
    """The plan's `export.model`."""

    @cached_property
    def by_role(self) -> dict[str, Outcome]:
        """`student` is the one that is exported. If that is the baseline, the other one is `distilled`."""
        baseline = best_baseline(self.baselines, self.metric)
        if baseline is None:
            return {"student": self.student}
        if self.wanted == "baseline" or (self.wanted == "best" and loses(self.student, baseline, self.metric)):
            return {"baseline": baseline, "distilled": self.student, "student": baseline}
        return {"baseline": baseline, "student": self.student}


@dataclass(frozen=True)
class Evaluation:
    scorer: Scorer
    teachers: Sequence[Callable[[], Network]]
    finalists: Finalists
    limit: Limit
    targets: Sequence[str]


def evaluate(spec: Evaluation, export: Path, workspace: Workspace) -> tuple[dict[str, Any], dict[str, Scored]]:
    """The content of `metrics.json`, and each network's answers. A teacher has no score against its own answers."""
    networks = {teacher_role(index): load() for index, load in enumerate(spec.teachers)}
    scorer, task = spec.scorer.with_test_outputs(workspace.images, networks), spec.scorer.setup.task
    outcomes = spec.finalists.by_role
    networks |= {role: outcome.network() for role, outcome in outcomes.items() if outcome.network}
    test = as_exported(scorer.test, card_of(networks["student"], ()), workspace.originals)
    alike = [role for role in outcomes if networks[role].spec.size == networks["student"].spec.size]
    is_same = "baseline" in alike and len({weights_digest(networks[x].module) for x in ("baseline", "student")}) == 1
    scored = scorer.score(
        {x: networks[x] for x in networks if x != "baseline" or not is_same}, dict.fromkeys(alike, test)
    )
    scored = {role: scored.get(role, scored["student"]) for role in networks}
    for role in networks.keys() - outcomes.keys() if not scorer.kind.has_labels else ():
        scored[role] = replace(scored[role], scores={})
    metrics: dict[str, Any] = {"version": RECORD_VERSION, "task": scorer.setup.data.task}
    metrics |= {"metric": scorer.key(task.metrics.main)} | dict.fromkeys(("teacher", "baseline", "student", "gain"))
    metrics |= {name: each.figures for name, each in scored.items()}
    metrics["exported"] = "baseline" if "distilled" in scored else "student"
    metrics |= {"student_is_baseline": True} if is_same else {}
    metrics |= {"asked_for": "baseline"} if spec.finalists.wanted == "baseline" else {}
    metrics |= _test_facts(scorer)
    if scorer.kind is ScoreKind.ACCURACY:
        metrics |= _findings(scorer, scored)
    if "baseline" in outcomes and (steps := short_baseline(outcomes["baseline"].record, spec.finalists.student.record)):
        metrics = with_short_baseline(metrics, steps)
    export_student(
        scorer, spec.targets, spec.limit, networks, scored["student"], test, metrics, export, workspace.deadline
    )
    names = {name: scorer.key(name) for each in scored.values() for name in each.scores}
    names |= {name: scorer.validation_kind.key(name) for name in _INT8_SCORES}
    return _renamed(metrics, names), scored


def with_short_baseline(metrics: dict[str, Any], steps: Mapping[str, int]) -> dict[str, Any]:
    """A lead over a baseline that was cut short is no gain. Only a clear loss against it still shows something."""
    gain = metrics["gain"]
    if gain and metrics["exported"] == "student" and gain["high"] >= 0:
        gain = None
    return metrics | {"gain": gain, "short_baseline": steps}


def _test_facts(scorer: Scorer) -> dict[str, Any]:
    data = scorer.setup.data
    return {
        "score_kind": scorer.kind.value,
        "validation_kind": scorer.validation_kind.value,
        "scored_against": "labels" if scorer.kind.has_labels else "teacher",
        "test_images": len(scorer.test),
        "test_images_in_training": shared_images(scorer.test, data.train),
        "test_images_in_validation": shared_images(scorer.test, data.validation),
    }


def _findings(scorer: Scorer, scored: dict[str, Scored]) -> dict[str, Any]:
    """What only labels on held-out images can show."""
    task, student, classes = scorer.setup.task, scored["student"], scorer.setup.classes(scorer.teachers)
    found: dict[str, Any] = {"interval": task.metrics.interval(student.outputs, student.labels)}
    for role, key in (("student", "gain"), ("distilled", "distilled_gain")):
        if role in scored and "baseline" in scored:
            found[key] = task.metrics.gain(scored[role].outputs, scored["baseline"].outputs, student.labels)
    return found | {"never_found": [classes[n] for n in np.flatnonzero(scorer.class_scores(student) == 0)]}


def _renamed(value: Any, names: Mapping[str, str]) -> Any:
    """`value` with the keys in `names` replaced, at any depth."""
    if not isinstance(value, dict):
        return value
    return {names.get(key, key): _renamed(inner, names) for key, inner in value.items()}
