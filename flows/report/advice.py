"""The weakest classes of a run, and what its own facts suggest doing next. Backticks mark commands and settings."""

import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from stillroom.core.contracts.score_kind import ScoreKind
from stillroom.core.experiment.records import shortening

_WEAKEST, _MOST_STEPS = 5, 4
_FEW_LABELS = 20
_LARGE_GAP, _LOW_AGREEMENT, _WIDE_INTERVAL = 5, 90, 15
"""These are in points."""


def weakest_classes(classes: Sequence[Mapping[str, Any]], key: str) -> list[Mapping[str, Any]]:
    """Return the rows of `classes.csv` with the lowest scores under `key`. More test images break a tie."""
    imperfect = [row for row in classes if row[key] is not None and row[key] < 100]
    return sorted(imperfect, key=lambda row: (row[key], -row["test_images"]))[:_WEAKEST]


@dataclass(frozen=True)
class Advice:
    metrics: Mapping[str, Any]
    classes: Sequence[Mapping[str, Any]]
    """These are the rows of `classes.csv`."""
    student: dict[str, Any]
    """This is the record of the student's training."""
    unlabeled: int
    """This many training images have no label."""
    minutes: float | None

    def steps(self) -> list[str]:
        """Return the few steps that matter most, in their order."""
        found = [self._measure(), self._regression(), self._teacher(), self._time(), self._labels(), self._target()]
        return [step for step in found if step][:_MOST_STEPS]

    @property
    def _kind(self) -> ScoreKind:
        return ScoreKind(self.metrics["score_kind"])

    @property
    def _is_untaught(self) -> bool:
        return bool(self.metrics.get("student_is_baseline"))

    def _score(self, role: str) -> float | None:
        score: float | None = (self.metrics.get(role) or {}).get(self.metrics["metric"])
        return score

    @property
    def _teacher_score(self) -> str:
        sample = self.metrics["teacher"].get("test_images")
        return f"{self._score('teacher'):.1f}%" + (f" on {sample:,} of the test images" if sample else "")

    def _measure(self) -> str | None:
        if not self._kind.is_held_out:
            return "Add images. There were too few to keep any aside for a test."
        if not self._kind.has_labels:
            return "Label some test images with `stillroom review`, and run again to learn the accuracy."
        if self.metrics["interval"]["high"] - self.metrics["interval"]["low"] > _WIDE_INTERVAL:
            return "Add labelled images. With so few to test on, the score is only a rough guide."
        return None

    def _regression(self) -> str | None:
        if "against" not in self.metrics or self.metrics["against"]["high"] >= 0:
            return None
        return "Look at the broken images, which are listed below, and check the labels that you added since."

    def _teacher(self) -> str | None:
        """Advise on a teacher that taught nothing that the labels did not."""
        gain = self.metrics.get("distilled_gain") or self.metrics["gain"]
        lost = self.metrics["exported"] == "baseline" and "asked_for" not in self.metrics
        teacher, baseline = self._score("teacher"), self._score("baseline")
        if teacher is None or baseline is None:
            return None
        if self._is_untaught and teacher > baseline and not self.unlabeled:
            return f"Add images without labels, in `data.unlabeled`. The teacher scores {self._teacher_score}."
        if not (lost or (gain and gain["high"] < 0)):
            return None
        finding = "Your labels alone gave a better model than the teacher's help did"
        if teacher <= baseline:
            return f"Try a stronger `teacher.model`. {finding}, and the teacher scores {self._teacher_score}."
        return f"Add photographs without labels, in `data.unlabeled`, to give the teacher more to teach on. {finding}."

    def _time(self) -> str | None:
        setting = f"`runtime.minutes` above {self.minutes:g}" if self.minutes else "`train.epochs` higher"
        reasons = []
        if shortening("student", self.student):
            share = self.student["steps"] / self.student["planned_steps"]
            reasons.append(f"Time ran out after {share:.0%} of the planned training.")
        own, teacher = self._score("student"), None if self._is_untaught else self._score("teacher")
        assert own is not None
        if self._kind is ScoreKind.ACCURACY and teacher is not None and teacher - own >= _LARGE_GAP:
            reasons.append(
                f"There is more to learn from the teacher, a larger model that scores {self._teacher_score}."
            )
        elif self._kind is ScoreKind.AGREEMENT and own < _LOW_AGREEMENT:
            reasons.append("The model still differs from its teacher often.")
        return " ".join([f"Train for longer: set {setting}.", *reasons]) if reasons else None

    def _labels(self) -> str | None:
        weakest = weakest_classes(self.classes, self._kind.key("student"))
        if self._kind is not ScoreKind.ACCURACY or not weakest:
            return None
        usual = statistics.median_low(row["training_images"] for row in self.classes)
        scarce = sum(row["training_images"] < max(_FEW_LABELS, usual / 2) for row in weakest)
        if not scarce:
            return "Check the labels of the weakest classes. `stillroom review` lists those that look wrong."
        if usual < _FEW_LABELS:
            step = f"Label more images, of the weakest classes first. A typical class has only {usual} to learn from."
        else:
            step = f"Add labelled images of the weak classes that have few. A typical class has {usual:,}."
        if self.unlabeled:
            step += f" `stillroom review` picks the most useful of your {self.unlabeled:,} unlabelled images."
        return step

    def _target(self) -> str | None:
        if self.metrics.get("targets"):
            return None
        return (
            "For a phone or a web page, name its format in `export.targets` and run again. "
            "`stillroom plugins` lists the formats, as exporters."
        )
