"""Does a short trial predict a whole training? Trains random distillers both ways: python benchmarks/proxy.py

It uses the job of the `kd-zero` rows, with a seed of its own. Only validation figures go to records/proxy.json.
"""

import random
import statistics
from dataclasses import replace
from pathlib import Path

from recording import add_records
from rows import HERE, opened, tried

from stillroom.core.compute.allocator import keep_freed_memory
from stillroom.core.config.text import read_mapping
from stillroom.core.contracts.strategy import Trial
from stillroom.core.search.driver import make_strategy
from stillroom.plugins.search.kd_zero.evolution import paper_fitness
from stillroom.plugins.search.kd_zero.screening import screen
from stillroom.plugins.search.kd_zero.space import Space

RECORDS = Path(__file__).with_name("records") / "proxy.json"
CANDIDATES, SHARE, SEED = 20, 0.25, 100


def main() -> None:
    experiment, _ = opened("pocket", *read_mapping(HERE / "pocket_rows.yaml")["kd-zero"]["random"]["set"])
    context = make_strategy(experiment.search).context
    space, base = Space(context, random.Random(SEED)), context.load("alone")
    for _ in range(CANDIDATES):
        while (screened := screen((candidate := space.draw()).distiller, context)).fault:
            pass
        recipe = replace(candidate, unit=screened.strength).on_top_of(base)
        short, whole = (tried(experiment, Trial(recipe, share * context.epochs), SEED, Path()) for share in (SHARE, 1))
        if not (short.rejection or whole.rejection):
            metrics = short.metrics
            figures = {key: metrics[key] for key in ("val_top1", "val_loss", "sharpness_gap", "calibrated_gap", "cka")}
            figures |= {"calibrated_loss": statistics.fmean(short.image_losses), "whole": whole.metrics["val_top1"]}
            figures |= {"fitness": paper_fitness(short, context.student.classes)}
            figures |= {"strength": candidate.strength, "agreement": screened.agreement}
            add_records(RECORDS, {recipe.name: {key: round(value, 4) for key, value in figures.items()}})
            print(recipe.name, figures, flush=True)


if __name__ == "__main__":
    keep_freed_memory()
    main()
