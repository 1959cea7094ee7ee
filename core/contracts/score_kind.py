"""What a score measures. Scores of different kinds have different names, and are never compared."""

from enum import Enum


class ScoreKind(Enum):
    ACCURACY = "accuracy"
    """Held-out images, scored against their labels."""
    AGREEMENT = "agreement"
    """Held-out images without labels, scored against the teachers' answers."""
    TRAINING_FIT = "training_fit"
    """Training images that stand in for held-out ones, scored against their labels."""
    TRAINING_AGREEMENT = "training_agreement"
    """Training images that stand in for held-out ones, scored against the teachers' answers."""

    @property
    def is_held_out(self) -> bool:
        return self in (ScoreKind.ACCURACY, ScoreKind.AGREEMENT)

    @property
    def has_labels(self) -> bool:
        return self in (ScoreKind.ACCURACY, ScoreKind.TRAINING_FIT)

    @property
    def words(self) -> str:
        """The name of this kind in a sentence."""
        return {
            ScoreKind.ACCURACY: "accuracy",
            ScoreKind.AGREEMENT: "agreement with the teacher",
            ScoreKind.TRAINING_FIT: "fit to the training images",
            ScoreKind.TRAINING_AGREEMENT: "agreement with the teacher on the training images",
        }[self]

    def key(self, name: str) -> str:
        """The key of the figure `name`, such as `top1_agreement` for `top1`. Only accuracy has the plain name."""
        return name if self is ScoreKind.ACCURACY else f"{name}_{self.value}"

    def validation_text(self, score: float) -> str:
        """A validation score as the log shows it."""
        return f"{'validation' if self is ScoreKind.ACCURACY else self.words} {score:.1f}%"

    def validation_title(self, title: str) -> str:
        """The heading of a validation score, given the task's title for the figure."""
        named = self.test_title(title)
        return f"{named} on validation" if self.is_held_out else named

    def test_title(self, title: str) -> str:
        """The heading of a test score, given the task's title for the figure."""
        return title if self is ScoreKind.ACCURACY else f"{title} {self.words}"
