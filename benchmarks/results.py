"""Rewrites the tables of the manual from the records: python benchmarks/results.py"""

import re
import statistics
from pathlib import Path
from typing import Any

from stillroom.core.config.text import read_mapping
from stillroom.core.files import read_json, write_text

HERE = Path(__file__).parent
PAGES = [HERE.parent / "docs/results.md", HERE.parent / "docs/performance.md"]
_BY_CLASS_SIZE = {"many_shot": "Over 100 images", "medium_shot": "20 to 100", "few_shot": "Under 20"}

Runs = list[dict[str, Any]]


def _mean(runs: Runs, key: str) -> float:
    return statistics.fmean(run[key] for run in runs)


def _cells(runs: Runs, baseline: Runs | None) -> dict[str, str]:
    seconds = f"{statistics.median(run['cpu_seconds'] for run in runs):.0f}"
    return {
        "Seeds": str(len(runs)),
        "Test top-1": f"{_mean(runs, 'top1'):.2f}",
        "Spread": f"{statistics.stdev(run['top1'] for run in runs):.2f}" if len(runs) > 1 else "",
        "Gain": f"{_mean(runs, 'top1') - _mean(baseline, 'top1'):+.2f}" if baseline and baseline is not runs else "",
        **{title: f"{_mean(runs, key):.2f}" if "few_shot" in runs[0] else "" for key, title in _BY_CLASS_SIZE.items()},
        "Validation": f"{_mean(runs, 'val_top1'):.2f}",
        "Size (MB)": f"{_mean(runs, 'size_mb'):.2f}",
        "CPU seconds": seconds + "†" * all(run["runtime"] == "cpu fp32" for run in runs),
        "Search cost": f"{_mean(runs, 'search_cost'):.3g}" if "search_cost" in runs[0] else "",
    }


def table(name: str) -> str:
    """The gain is over the first row, where that is the baseline. Rows with no record are named below the table."""
    records, names = read_json(HERE / "records/desk.json"), list(read_mapping(HERE / "desk_rows.yaml")[name])
    baseline = records[names[0]] if names[0].startswith("alone") else None
    rows = [{"Recipe": row} | _cells(records[row], baseline) for row in names if row in records]
    titles = [title for title in rows[0] if any(row[title] for row in rows)]
    missing = [row for row in names if row not in records]
    return _markdown([{title: row[title] for title in titles} for row in rows]) + (
        f"\nNot measured: {', '.join(missing)}.\n" if missing else ""
    )


def _markdown(rows: list[dict[str, str]]) -> str:
    if not rows:
        return "Not measured.\n"
    titles = list(rows[0])
    lines = [f"| {' | '.join(cells)} |\n" for cells in (titles, *(row.values() for row in rows))]
    return "".join([lines[0], "|---" + "|--:" * (len(titles) - 1) + "|\n", *lines[1:]])


def _default_runs(file: str = "defaults.json") -> list[tuple[str, str, dict[str, Any]]]:
    return [
        (job, seed, run)
        for job, runs in read_json(HERE / "records" / file).items()
        for seed, run in sorted(runs.items())
    ]


def defaults(name: str) -> str:
    return _markdown(
        [
            {"Job": job, "Seed": seed}
            | {role.capitalize(): f"{run[role]['top1']:.1f}" for role in ("teacher", "baseline", "student")}
            | {"Gain (95% interval)": "{top1:+.1f} ({low:+.1f} to {high:+.1f})".format(**run["gain"])}
            | {"CPU minutes": f"{run['cpu_seconds'] / 60:.0f}"}
            for job, seed, run in _default_runs()
        ]
    )


def exports(name: str) -> str:
    """The runs whose files were also scored without Stillroom."""
    return _markdown(
        [
            {"Job": job, "Seed": seed, "Parameters": f"{run['student']['parameters']:,}"}
            | {
                title: "{:.1f}, {size_mb:.2f} MB, {latency_ms:.2f} ms".format(run["scored_outside"][file], **run[role])
                for title, role, file in (("Float", "student", "model.onnx"), ("int8", "int8", "model.int8.onnx"))
            }
            for job, seed, run in _default_runs()
            if "scored_outside" in run
        ]
    )


def dense(name: str) -> str:
    rows = []
    for job, seed, run in _default_runs("dense.json"):
        metric = "miou" if "miou" in run["student"] else "map"
        gain, outside = run["gain"], run["scored_outside"]
        rows.append(
            {"Job": job, "Seed": seed}
            | {role.capitalize(): f"{run[role][metric]:.1f}" for role in ("teacher", "baseline", "student")}
            | {"Gain (95% interval)": f"{gain[metric]:+.1f} ({gain['low']:+.1f} to {gain['high']:+.1f})"}
            | {"ONNX, int8": ", ".join(f"{outside[file][metric]:.1f}" for file in ("model.onnx", "model.int8.onnx"))}
            | {"CPU minutes": f"{run['cpu_seconds'] / 60:.0f}"}
        )
    return _markdown(rows)


def dense_recipes(name: str) -> str:
    """From copies of the `comparison.json` that `stillroom compare` wrote."""
    rows = []
    for job in ("camvid", "bccd"):
        record = read_json(HERE / f"records/{job}.json")
        for row in record["rows"]:
            metric, runs = record["metric"], [run for run in record["runs"] if run["recipe"] == row["recipe"]]
            rows.append(
                {"Job": job, "Recipe": f"`{row['recipe']}`", "Seeds": ", ".join(f"{x[metric]:.1f}" for x in runs)}
                | {"Mean": f"{row[metric]:.1f}", "Gain": "" if row["gain"] is None else f"{row['gain']:+.1f}"}
            )
    return _markdown(rows)


def _speeds(case: str) -> dict[str, Any]:
    found = read_json(HERE / "records/speed.json").get(case, {})
    return {name: figures for name, figures in found.items() if name != "machine"}


def steps(name: str) -> str:
    rows = []
    for pair, found in _speeds("steps").items():
        peer, seconds = found["fastest peer"], found["seconds"]
        rows.append(
            {"Pair": pair, "Fastest peer": peer, "Its step (ms)": f"{1000 * seconds[peer]:.0f}"}
            | {"Ours (ms)": f"{1000 * seconds['stillroom']:.0f}", "Ratio": f"**{found['ratio']:.2f}**"}
            | {"Setting up (s)": f"{seconds['setting up']:.0f}"}
        )
    return _markdown(rows)


def accuracy(name: str) -> str:
    """Our seconds include converting the teacher and filling its cache. The peer's are its steps' alone."""
    rows, timed = [], _speeds("time_to_accuracy")
    for job, record in read_json(HERE / "records/peer_accuracy.json").items():
        reached = [f"{top1:.1f} in {epochs} epochs" for epochs, top1 in record.get("stillroom by epochs", {}).items()]
        row = {"Job": job, "Peer": f"{max(record['peer'].values()):.1f}", "Ours": (reached or ["not measured"])[-1]}
        times = "{stillroom[seconds]:.0f} s against {peer[seconds]} s: **{ratio}**"
        rows.append(row | {"Times sooner": times.format(**timed[job]) if job in timed else "not timed"})
    return _markdown(rows)


def busy(name: str) -> str:
    titles = {"quiet": "Quiet", "busy": "Beside two busy processes", "busy, fixed": "The same with the threads held"}
    return _markdown(
        [
            {"Epoch time, over a quiet one with threads held": job} | {y: f"{x[key]:.2f}" for key, y in titles.items()}
            for job, x in _speeds("busy").items()
        ]
    )


def host(name: str) -> str:
    return _markdown(
        [
            {"Batch": batch} | {title.capitalize(): f"{value:.0f}" for title, value in x["milliseconds"].items()}
            for batch, x in _speeds("host").items()
        ]
    )


_TABLES = {
    "steps": steps,
    "accuracy": accuracy,
    "busy": busy,
    "host": host,
    "defaults": defaults,
    "exports": exports,
    "dense": dense,
    "dense-recipes": dense_recipes,
}


def filled(page: str) -> str:
    return re.sub(
        r"<!-- ([\w-]+) -->\n.*?<!-- end -->",
        lambda m: f"<!-- {m[1]} -->\n{_TABLES.get(m[1], table)(m[1])}<!-- end -->",
        page,
        flags=re.S,
    )


if __name__ == "__main__":
    for path in PAGES:
        write_text(path, filled(path.read_text("utf-8")))
