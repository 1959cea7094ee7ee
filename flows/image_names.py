"""What the report calls the images of a store."""

import csv

from stillroom.core.files import unescape_cell
from stillroom.flows.project import Project


def image_names(project: Project, split: str) -> list[str]:
    """By row, as `splits.csv` has them. A store from before version 3 has none."""
    if not (table := project.artifact("data") / "splits.csv").exists():
        return []
    with table.open(encoding="utf-8-sig", newline="") as file:
        return [unescape_cell(row["file"]) for row in csv.DictReader(file) if row["split"] == split]
