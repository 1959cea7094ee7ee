from types import SimpleNamespace

import pytest

from stillroom.core.contracts.score_kind import ScoreKind
from stillroom.core.experiment import evaluation
from stillroom.core.experiment.training import Outcome, best_baseline


def exported(model, student_top1, has_validation_labels=True):
    """The baseline scores 50 on validation."""
    network = SimpleNamespace(info=SimpleNamespace(settings=SimpleNamespace(model="", options={}), cut=None))
    network.spec = SimpleNamespace(size=(8, 8))
    kinds = [ScoreKind.ACCURACY] * 2 if has_validation_labels else [ScoreKind.AGREEMENT, ScoreKind.TRAINING_FIT]
    student, baseline = (
        Outcome({"metrics": {kind.key("val_top1"): score}, "score_kind": kind.value}, lambda: network)
        for kind, score in zip(kinds, (student_top1, 50), strict=True)
    )
    finalists = evaluation.Finalists(student, [baseline], "top1", model)
    return "baseline" if finalists.by_role["student"] is baseline else "student"


@pytest.mark.parametrize(
    ("model", "student_top1", "expected"),
    [
        ("best", 40, "baseline"),
        ("best", 50, "student"),
        ("best", 60, "student"),
        ("student", 40, "student"),
        ("baseline", 60, "baseline"),
    ],
)
def test_which_model_is_exported(model, student_top1, expected):
    assert exported(model, student_top1) == expected


def test_the_baseline_needs_validation_labels_to_win():
    assert (exported("best", 40, False), exported("baseline", 60, False)) == ("student", "baseline")


@pytest.mark.parametrize(("kind", "expected"), [(ScoreKind.ACCURACY, 0), (ScoreKind.TRAINING_FIT, 1)])
def test_only_held_out_images_choose_between_baselines(kind, expected):
    network = SimpleNamespace(info=SimpleNamespace(settings=SimpleNamespace(model="", options={}), cut=None))
    network.spec = SimpleNamespace(size=(8, 8))
    records = [{"metrics": {kind.key("val_top1"): score}, "score_kind": kind.value} for score in (100, 90)]
    assert best_baseline([Outcome(record, lambda: network) for record in records], "top1").record is records[expected]
