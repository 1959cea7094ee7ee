"""The names of a Stillroom project's files. It may lie inside its own source, and they are no part of that."""

import re

PARAMS = "params.yaml"
FILE = re.compile(r"params\.yaml|dvc\.(yaml|lock)|splits\.lock|reviewed.*\.csv")
FOLDER = re.compile("artifacts|dvc_plots")
STORE = "data/train/store.json"
"""A folder of outputs has this file, whatever `--out` calls the folder."""

LABELS = "labels"
"""The folder of the files that the user edits. A YOLO data set may have one of the same name."""
LABELS_FILE = re.compile(r"(reviewed|sample|to_label|suspects).*\.csv|review\.html|README\.md")
LABELS_SUBFOLDER = re.compile(r"annotations(-\d+)?")
