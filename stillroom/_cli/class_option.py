"""The value of `--classes`."""

import csv
import os
from pathlib import Path

from stillroom.core.config.text import MAX_YAML_BYTES, read_text
from stillroom.core.errors import StillroomError

_LIST_SUFFIXES = (".txt", ".names", ".csv")


def listed_classes(value: str) -> list[str]:
    """Names with commas between them, or a file that has those or a name on each line."""
    is_file = os.path.isfile(value) or value.lower().endswith(_LIST_SUFFIXES)
    text = read_text(Path(value), MAX_YAML_BYTES) if is_file else value
    lines = [line for line in text.splitlines() if line.strip()]
    names = next(csv.reader(lines, skipinitialspace=True)) if len(lines) == 1 else lines
    if not (names := [name.strip() for name in names if name.strip()]):
        raise StillroomError(f'--classes: "{value}" has no names. Write them as in: --classes "oat milk,kiwi"')
    return names
