from rich.progress import Progress

from stillroom.core.contracts.score_kind import ScoreKind
from stillroom.core.training.progress import Meter


def test_a_score_from_an_earlier_epoch_says_so():
    bar, shown = Progress(disable=True), []
    meter = Meter(bar, "student", steps=3, done=0)
    for epoch, figures in enumerate([{}, {"val_top1": 41.25}, {}], start=1):
        meter.show({"epoch": epoch, "members": {"student": figures}}, "val_top1", ScoreKind.ACCURACY)
        shown.append(bar.tasks[0].fields["status"])
    assert shown == ["epoch 1", "epoch 2, validation 41.2%", "epoch 3, validation 41.2% at epoch 2"]
