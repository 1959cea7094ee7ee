"""Stored figures that several runs add to."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from stillroom.core.files import read_json, write_json


def add_records(path: Path, entries: Mapping[str, Any]) -> None:
    """Entries of the same name are replaced, and the others kept."""
    stored = read_json(path) if path.exists() else {}
    write_json(path, dict(sorted((stored | dict(entries)).items())))
