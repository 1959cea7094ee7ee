"""Names a training's figures by what they measure.

The loop and the plugins that it calls only choose among scores of one kind, and know each by one name, such as
`val_top1`. Whatever is shown or recorded passes through here first.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from stillroom.core.contracts.score_kind import ScoreKind

_PARTLY_LABELLED = "partly_labelled"


@dataclass(frozen=True)
class FigureNames:
    kind: ScoreKind
    """The kind of the validation scores."""
    labelled_share: float
    """The share of the images that are trained on which have a label."""

    def figures(self, figures: Mapping[str, Any]) -> dict[str, Any]:
        """With no label to take it on, the training loss is a constant zero, and is left out."""
        return {self._key(key): value for key, value in figures.items() if key != "train_loss" or self.labelled_share}

    def epoch(self, record: Mapping[str, Any]) -> dict[str, Any]:
        return {**record, "members": {name: self.figures(each) for name, each in record["members"].items()}}

    def _key(self, key: str) -> str:
        if key.rpartition("/")[2].startswith("val_"):  # A source's own figures come after its name and a slash.
            return self.kind.key(key)
        if key.startswith("train_") and self.labelled_share < 1:
            # The teachers' answers fill in for the missing labels.
            return f"{key}_{_PARTLY_LABELLED}" if self.labelled_share else ScoreKind.AGREEMENT.key(key)
        return key


def plain_figures(figures: Mapping[str, float], kind: ScoreKind) -> dict[str, float]:
    """Recorded figures under the names that a search strategy knows them by."""
    plain = {"train_loss": 0.0}
    for key, value in figures.items():
        if key.startswith("train_"):
            key = key.removesuffix(f"_{_PARTLY_LABELLED}").removesuffix(ScoreKind.AGREEMENT.key(""))
        elif key.rpartition("/")[2].startswith("val_"):
            key = key.removesuffix(kind.key(""))
        plain[key] = value
    return plain
