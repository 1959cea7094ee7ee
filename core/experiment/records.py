"""A stage's `record.json` and `curve.csv`."""

from pathlib import Path
from typing import Any

from stillroom.core.files import csv_text, write_json, write_text
from stillroom.core.training.loop import Trained

RECORD_VERSION = 1
_HARMLESS_SHARE = 0.95


def record_of(trained: Trained) -> dict[str, Any]:
    times = {key: sum(epoch[key] for epoch in trained.history) for key in ("seconds", "cpu_seconds")}
    kept = {"member": trained.member, "epoch": trained.epoch, "metrics": trained.metrics}
    return kept | times | {"history": trained.history, "snapshots": list(trained.snapshots)}


def shortening(name: str, record: dict[str, Any]) -> list[str]:
    """A warning, if the training fell behind its time by more than a few steps."""
    if not (found := record.get("shortened")) or found["steps"] >= _HARMLESS_SHARE * found["planned"]:
        return []
    return [
        f"{name}: it took {found['steps']:,} of its {found['planned']:,} steps, to keep to runtime.minutes on a "
        "machine that was slower than planned."
    ]


def write_record(folder: Path, record: dict[str, Any], metric: str) -> None:
    write_json(folder / "record.json", {"version": RECORD_VERSION, "metric": metric} | record)
    rows = [
        epoch | {"member": name} | figures
        for epoch in record.get("history", [])
        for name, figures in epoch["members"].items()
        if f"val_{metric}" in figures
    ]
    columns = ("epoch", "member", "lr", "train_loss", f"train_{metric}", "val_loss", f"val_{metric}")
    write_text(folder / "curve.csv", csv_text(rows, columns))
