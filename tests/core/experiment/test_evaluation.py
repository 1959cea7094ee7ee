from types import SimpleNamespace

import pytest

from stillroom import StillroomError
from stillroom.core.config.export_settings import ExportSettings
from stillroom.core.config.student_settings import Limit
from stillroom.core.contracts.score_kind import ScoreKind
from stillroom.core.experiment import evaluation
from stillroom.core.experiment.training import Outcome, best_baseline


def exported(model, yields, student_top1, labels=(10, 10)):
    """The baseline scores 50 on validation. `labels` are those of the training and the validation split."""
    network = SimpleNamespace(info=SimpleNamespace(settings=SimpleNamespace(model="", options={}), cut=None))
    network.spec = SimpleNamespace(size=(8, 8))
    kinds = [ScoreKind.ACCURACY] * 2 if labels[1] else [ScoreKind.AGREEMENT, ScoreKind.TRAINING_FIT]
    student, baseline = (
        Outcome({"metrics": {kind.key("val_top1"): score}, "score_kind": kind.value}, lambda: network)
        for kind, score in zip(kinds, (student_top1, 50), strict=True)
    )
    data = SimpleNamespace(train=SimpleNamespace(labeled=labels[0]))
    scorer = SimpleNamespace(setup=SimpleNamespace(task=SimpleNamespace(metric="top1"), data=data))
    spec = evaluation.Evaluation(scorer, [], student, [baseline], yields, Limit(), ExportSettings(model=model))
    return "baseline" if spec.outcomes["student"] is baseline else "student"


@pytest.mark.parametrize(
    ("model", "yields", "student_top1", "expected"),
    [
        (None, True, 40, "baseline"),
        (None, True, 50, "student"),
        (None, False, 40, "student"),
        ("best", False, 40, "baseline"),
        ("best", False, 60, "student"),
        ("student", True, 40, "student"),
        ("baseline", False, 60, "baseline"),
    ],
)
def test_which_model_is_exported(model, yields, student_top1, expected):
    assert exported(model, yields, student_top1) == expected


def test_the_baseline_needs_labels_to_win_and_to_exist():
    assert (exported("best", True, 40, (10, 0)), exported("baseline", True, 60, (10, 0))) == ("student", "baseline")
    with pytest.raises(StillroomError, match="no training image has a label"):
        exported("baseline", True, 60, (0, 0))


@pytest.mark.parametrize(("kind", "expected"), [(ScoreKind.ACCURACY, 0), (ScoreKind.TRAINING_FIT, 1)])
def test_only_held_out_images_choose_between_baselines(kind, expected):
    network = SimpleNamespace(info=SimpleNamespace(settings=SimpleNamespace(model="", options={}), cut=None))
    network.spec = SimpleNamespace(size=(8, 8))
    records = [{"metrics": {kind.key("val_top1"): score}, "score_kind": kind.value} for score in (100, 90)]
    assert best_baseline([Outcome(record, lambda: network) for record in records], "top1").record is records[expected]
