"""Whole runs under `runtime.minutes`, and the fine-tuning script beside them. Run each on a quiet machine.

    python benchmarks/minutes.py ROW FOLDER run -p PARAMS [-s KEY=VALUE ...]
    python benchmarks/minutes.py ROW FOLDER script DATA [WEIGHTS] [--minutes N] [--size N]

The command runs in FOLDER, which should be new, and its figures go to records/minutes.json under ROW and its seed.
With `export.targets` they go to records/targets.json instead, and FOLDER may hold an earlier run.
"""

import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from recording import add_records

from stillroom.core.files import read_json

HERE = Path(__file__).resolve().parent


@contextmanager
def _busy_process(after: float | None) -> Iterator[None]:
    """Another process takes all the time of a core that it can get, from so many seconds on."""
    if after is None:
        yield
        return
    with subprocess.Popen([sys.executable, "-c", f"import time\ntime.sleep({after})\nwhile True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


def run(folder: Path, words: list[str], busy_after: float | None = None) -> dict[str, Any]:
    started = time.perf_counter()
    with (folder / "log.txt").open("w") as log, _busy_process(busy_after):
        subprocess.run([sys.executable, "-m", "stillroom", "run", *words], cwd=folder, stderr=log, check=True)
    seconds, metrics = time.perf_counter() - started, read_json(folder / "artifacts/evaluation/metrics.json")
    name, said = metrics["metric"], (folder / "log.txt").read_text()
    scored = [role for role in ("teacher", "baseline", "student", "int8") if name in (metrics.get(role) or {})]
    found = {role: round(metrics[role][name], 2) for role in scored}
    files = {(stat.st_ino, stat.st_size) for path in folder.rglob("*") if path.is_file() and (stat := path.stat())}
    found |= {"targets": metrics["targets"]} if metrics["targets"] else {}
    gain = None if metrics.get("student_is_baseline") else metrics["gain"]
    return found | {
        "metric": name,
        "teacher_test_images": (metrics["teacher"] or {}).get("test_images"),
        "gain": gain and {key: round(value, 2) for key, value in gain.items()},
        "exported": metrics["exported"],
        "minutes": round(seconds / 60, 2),
        "disk_gb": round(sum(size for _, size in files) / 1e9, 2),
        "cores": len(os.sched_getaffinity(0)),
        "stages": {stage: int(took) for stage, took in re.findall(r"^([a-z ]+): done in (\d+) s", said, re.M)},
        "plan": re.findall(r"^plan: (?!done)(.*)", said, re.M),
    }


def script(folder: Path, words: list[str]) -> dict[str, Any]:
    done = subprocess.run([sys.executable, HERE / "script.py", *words], cwd=folder, stdout=subprocess.PIPE, check=True)
    found = {key: round(value, 2) for key, value in json.loads(done.stdout).items()}
    return found | {"metric": "top1", "student": found.pop("test")}


def main(row: str, folder: str, command: str, *words: str) -> None:
    Path(folder).mkdir(parents=True, exist_ok=True)
    found = {"run": run, "script": script}[command](Path(folder), list(words)) | {"cores": len(os.sched_getaffinity(0))}
    seed = re.search(r"seed[= ](\d+)", " ".join(words))
    add_records(
        HERE / f"records/{'targets' if 'targets' in found else 'minutes'}.json",
        {row: {seed[1] if seed else "0": found}},
        merge=True,
    )
    print(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
