"""Rewrites the tables of docs/results.md from records/desk.json: python benchmarks/results.py"""

import re
import statistics
from pathlib import Path
from typing import Any

from stillroom.core.files import read_json, write_text
from stillroom.core.text import read_mapping

HERE = Path(__file__).parent
PAGE = HERE.parent / "docs/results.md"
_HEADER = (
    "| Recipe | Seeds | Test top-1 | Spread | Gain | Validation | Size (MB) | CPU seconds |\n|---" + "|--:" * 7 + "|\n"
)


def _mean(runs: list[dict[str, Any]], key: str) -> float:
    return statistics.fmean(run[key] for run in runs)


def table(name: str) -> str:
    """The gain is over the first row, where that is the baseline. Rows with no record are named below the table."""
    records, names = read_json(HERE / "records/desk.json"), list(read_mapping(HERE / "desk_rows.yaml")[name])
    baseline, text = _mean(records[names[0]], "top1") if names[0].startswith("alone") else None, _HEADER
    for row in filter(records.__contains__, names):
        runs = records[row]
        top1 = _mean(runs, "top1")
        spread = f"{statistics.stdev(run['top1'] for run in runs):.2f}" if len(runs) > 1 else ""
        gain = "" if baseline is None or row == names[0] else f"{top1 - baseline:+.2f}"
        rest = f"{_mean(runs, 'val_top1'):.2f} | {_mean(runs, 'size_mb'):.2f} | {_mean(runs, 'cpu_seconds'):.0f}"
        text += f"| {row} | {len(runs)} | {top1:.2f} | {spread} | {gain} | {rest} |\n"
    missing = [row for row in names if row not in records]
    return text + (f"\nNot measured: {', '.join(missing)}.\n" if missing else "")


def filled(page: str) -> str:
    return re.sub(
        r"<!-- ([\w-]+) -->\n.*?<!-- end -->", lambda m: f"<!-- {m[1]} -->\n{table(m[1])}<!-- end -->", page, flags=re.S
    )


if __name__ == "__main__":
    write_text(PAGE, filled(PAGE.read_text("utf-8")))
