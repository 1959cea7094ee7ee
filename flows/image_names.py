"""What tables call the images of a store."""

import csv
from pathlib import Path

from stillroom.flows.project import Project


def image_paths(project: Project, split: str) -> list[str]:
    """By row: the absolute path of a file, or else the image's name within its archive or table."""
    store = project.artifact("data")
    with (store / "splits.csv").open(encoding="utf-8", newline="") as file:
        names = [row["file"] for row in csv.DictReader(file) if row["split"] == split]
    for row, raw in project.sources.originals(store, split):
        if isinstance(raw, str | Path):
            names[row] = str(raw)
    return names
