"""`kd-zero` against `random`, and without each of its savings, on a small job: python benchmarks/evolution.py"""

import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from stillroom.core.config.params_file import load_settings
from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.config.settings import SearchSettings
from stillroom.core.contracts.strategy import Trial, TrialResult
from stillroom.core.data.ingest import Sources, build_store
from stillroom.core.data.store import open_data
from stillroom.core.errors import DivergedError
from stillroom.core.files import write_json
from stillroom.core.search.driver import make_strategy, run_search, timed
from stillroom.core.training.job import Job
from stillroom.core.training.job_builder import JobBuilder
from stillroom.core.training.loop import train

RECORDS = Path(__file__).with_name("records") / "evolution.json"
JOB = ("data.validation=0.25", "data.augment=[]", "train.batch_size=32", "train.optimizer=adamw")
TEACHER_EPOCHS, EPOCHS, SEEDS, BUDGET, PROXY = 8, 2, 3, 6, 0.2
VARIANTS: dict[str, tuple[str, dict[str, Any]]] = {
    "random": ("random", {}),
    "kd-zero": ("kd-zero", {}),
    "without rejection": ("kd-zero", {"rejection": False}),
    "without shrinkage": ("kd-zero", {"shrinkage": False}),
    "without the proxy": ("kd-zero", {"proxy": 1}),
    "random, by the paper's fitness": ("random", {"fitness": "paper"}),
    "kd-zero, by the paper's fitness": ("kd-zero", {"fitness": "paper"}),
}


def search(
    builder: JobBuilder, job: Job, strategy: str, options: dict[str, Any], known: dict[str, TrialResult]
) -> dict[str, Any]:
    def result(trial: Trial) -> TrialResult:
        key = timed(trial).to_yaml()
        if key not in known:
            try:
                known[key] = TrialResult(trial, None, train(replace(job, recipe=timed(trial), is_trial=True)).metrics)
            except DivergedError as error:
                known[key] = TrialResult(trial, str(error))
        return replace(known[key], trial=trial)

    def run(trials: Sequence[Trial]) -> list[TrialResult]:
        return [result(trial) for trial in trials]

    options = {"proxy": PROXY, "fitness": "accuracy"} | options
    changes = {
        "search": SearchSettings(strategy=strategy, budget=BUDGET, options=options),
        "seed": job.seed,
        "recipe": "alone",
    }
    choice, entries = run_search(
        make_strategy(replace(builder, settings=builder.settings.model_copy(update=changes))), run
    )
    return {
        "found": choice.recipe.name,
        "full_val_top1": round(result(Trial(choice.recipe, EPOCHS)).metrics["val_top1"], 2),
        "rejected_untrained": sum(entry.result.trial.rejection is not None for entry in entries),
        "fitness": [e.fitness and round(e.fitness, 3) for e in entries if e.result.trial.rejection is None],
    }


def main() -> None:
    settings, registry = load_settings(None, [*JOB, f"train.epochs={EPOCHS}", f"teacher.train.epochs={TEACHER_EPOCHS}"])
    record: dict[str, list[Any]] = {name: [] for name in ("alone", *VARIANTS)}
    with tempfile.TemporaryDirectory() as folder:
        build_store(Sources.open(settings.data, registry), settings.data, Path(folder, "data"))
        builder = JobBuilder(settings, registry, open_data(Path(folder, "data")), cache=Path(folder, "cache"))
        builder = builder.with_teachers([train(builder.teacher_job(0)).network])
        for seed in range(SEEDS):
            job, known = builder.job(load_recipe("alone", registry), seed=seed), {}
            record["alone"].append({"full_val_top1": round(train(job).metrics["val_top1"], 2)})
            for name, (strategy, options) in VARIANTS.items():
                record[name].append(search(builder, job, strategy, options, known))
                print(name, record[name][-1], flush=True)
    write_json(RECORDS, record)


if __name__ == "__main__":
    main()
