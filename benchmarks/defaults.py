"""Stores a finished run's figures as a row of records/defaults.json.

python benchmarks/defaults.py ROW SEED OUT CPU_SECONDS [TEST_FOLDER]

With TEST_FOLDER, a folder for each class, the ONNX files are also scored by score_export.py, which uses no Stillroom.
"""

import sys
from pathlib import Path

from recording import add_records
from score_export import top1

from stillroom.core.files import read_json

RECORDS = Path(__file__).with_name("records") / "defaults.json"
_FIGURES = ("top1", "parameters", "size_mb", "latency_ms")


def main(row: str, seed: str, folder: str, cpu_seconds: str, test: str | None = None) -> None:
    out = Path(folder)
    metrics, search = read_json(out / "evaluation/metrics.json"), read_json(out / "search/record.json")
    run = {
        role: {key: round(metrics[role][key], 3) for key in _FIGURES}
        for role in ("teacher", "baseline", "student", "int8")
    }
    run["gain"] = {key: round(value, 2) for key, value in metrics["gain"].items()}
    run |= {"exported": metrics["exported"], "quantization": metrics["quantization"], "cpu_seconds": int(cpu_seconds)}
    run |= {"recipe": (out / "search/recipe.yaml").read_text("utf-8"), "reason": search["reason"]}
    run["trials"] = [
        [trial["recipe"], trial["epochs"], trial.get("val_top1"), trial["fitness"]] for trial in search["trials"]
    ]
    if test:
        run["scored_outside"] = {
            name: round(top1(out / "export", name, Path(test)), 2) for name in ("model.onnx", "model.int8.onnx")
        }
    stored = read_json(RECORDS).get(row, {}) if RECORDS.exists() else {}
    add_records(RECORDS, {row: stored | {seed: run}})


if __name__ == "__main__":
    main(*sys.argv[1:])
