"""The files of a Stillroom project. It may lie inside its own source, and they are no part of that."""

PARAMS = "params.yaml"
FILES = {PARAMS, "dvc.yaml", "dvc.lock", "splits.lock", "reviewed.csv"}
FOLDERS = {"artifacts", "dvc_plots"}
STORE = "data/train/store.json"
"""A folder of outputs has this file, whatever `--out` calls the folder."""

LABELS = "labels"
"""The folder of the files that the user edits. A YOLO data set may have one of the same name."""
LABEL_FILES = {"sample.csv", "to_label.csv", "suspects.csv", "review.html", "boxes.json", "masks.csv"}
MASKS, MASK_TABLE = "masks", "masks.csv"
