"""The two costs of the grocery job, each beside what a user would run instead: the teacher's pass, and a step."""

import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jobs
import numpy as np
import script
import torch
import transformers

from stillroom.core.compute.allocator import keep_freed_memory
from stillroom.core.compute.runtime import Runtime
from stillroom.core.experiment.timing import Speed
from stillroom.core.teacher.single_pass import ImageSource, SinglePass

TURNS, IMAGES, SIZE = 3, 32, 224
SIGLIP = "google/siglip-base-patch16-224"


def _in_turns(contestants: Mapping[str, Callable[[], Any]]) -> dict[str, float]:
    """The median seconds of a call, after one to warm up. A call that returns a number has timed itself."""
    seconds = defaultdict(list)
    for _ in range(TURNS + 1):
        for name, call in contestants.items():
            started, found = time.perf_counter(), call()
            seconds[name].append(found if isinstance(found, float) else time.perf_counter() - started)
    return {name: round(statistics.median(values[1:]), 4) for name, values in seconds.items()}


def teacher_pass(shared: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    keep_freed_memory()
    contestants: dict[str, Callable[[], Any]] = {}
    for side in (224, 192, 176):
        spec = jobs.untaught(shared, "grocery", f"teacher.size={side}").teacher_specs[0]
        single = SinglePass(
            spec.network(), runtime := Runtime.choose(spec.setup.runtime), ImageSource(), spec.setup.task
        )
        split = spec.setup.data.train
        few = replace(split, images=split.images[np.arange(IMAGES)], labels=split.labels[:IMAGES], ids=None)
        contestants[f"{side} pixels"] = partial(single.outputs, few)
    ours, pixels = list(contestants), torch.rand(IMAGES, 3, SIZE, SIZE)
    for dtype in {torch.float32, runtime.half or torch.float32}:
        model = transformers.SiglipVisionModel.from_pretrained(SIGLIP, dtype=dtype).requires_grad_(False)
        contestants[str(dtype)] = lambda model=model: [model(x.to(model.dtype)) for x in pixels.split(16)]
    seconds = _in_turns(contestants)
    best = min(seconds.keys() - ours, key=seconds.__getitem__)
    for name in ours:
        yield name, {"ratio": round(seconds[best] / seconds[name], 2), "fastest peer": best, "seconds": seconds}


def pretrained_step(shared: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    """Ours is the student's step and the baseline's, as a plan for a short run sets them."""
    keep_freed_memory()
    planned = f"student.size={SIZE}", "train.freeze=3", "train.view_scale=0.8", "data.augment=[resized_crop, flip]"
    experiment = jobs.untaught(shared, "grocery", *planned)
    experiment = experiment.with_unrun_teachers([experiment.teacher_specs[0].network()])
    pair = experiment.students.job(experiment.search.recipe), experiment.baseline().job()
    data = Path(experiment.settings.data.source)
    theirs = script.Script(data, Path(experiment.settings.student.weights), "tf_efficientnet_lite0", SIZE)

    def ours() -> float:
        return sum(job.batch_size * (x.feeding + x.learning) for job, x in zip(pair, map(Speed.of, pair), strict=True))

    seconds = _in_turns({"stillroom": ours, "script": partial(theirs.step, 0.5)})
    yield f"{SIZE} pixels", {"ratio": round(seconds["script"] / seconds["stillroom"], 2), "seconds": seconds}
