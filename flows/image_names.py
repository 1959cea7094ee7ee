"""What tables and pages call the images of a store."""

import csv
from pathlib import Path

from stillroom.flows.project import Project


def image_names(project: Project, split: str) -> list[str]:
    """By row, as `splits.csv` has them. A store from before version 3 has none."""
    if not (table := project.artifact("data") / "splits.csv").exists():
        return []
    with table.open(encoding="utf-8", newline="") as file:
        return [row["file"] for row in csv.DictReader(file) if row["split"] == split]


def image_paths(project: Project, split: str) -> list[str]:
    """By row: the absolute path of a file, or else the image's name within its archive or table."""
    names = image_names(project, split)
    for row, raw in project.sources.originals(project.artifact("data"), split) if names else ():
        if isinstance(raw, str | Path):
            names[row] = str(raw)
    return names
