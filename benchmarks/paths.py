"""What each special path earns: how many times longer a step takes without it, on pairs where it applies."""

import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jobs
from steps import BATCH, PAIRS, Mode, pair, race

from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.kernels import small_maps, winograd
from stillroom.core.teacher.live import LiveTeacher
from stillroom.core.teacher.onnx_copy import OnnxCopy, float_model
from stillroom.core.training.compiler import compile_students, step_seconds

TURNS = 3
_NARROW, _WIDE, _IMAGENET, _MOBILE, _ = PAIRS


def _without(function: Callable[..., Any], replacement: Any = lambda *_: None) -> Mode:
    return partial(patch, f"{function.__module__}.{function.__qualname__}", replacement)


@cache
def _direct_copy(teacher: LiveTeacher) -> OnnxCopy:
    return OnnxCopy(teacher.network, float_model(teacher.network))


_COPY = LiveTeacher.copy_in
_PATHS: dict[str, tuple[Mode, tuple[str, ...]]] = {
    "The teacher under ONNX Runtime": (_without(_COPY), (_NARROW, _MOBILE)),
    "Winograd in the teacher": (_without(_COPY, lambda teacher, *_: _direct_copy(teacher)), (_WIDE, _IMAGENET)),
    "Winograd in the student": (_without(winograd.suits), (_WIDE, _IMAGENET)),
    "Small dense products": (_without(small_maps.suits_dense), (_IMAGENET, _MOBILE)),
    "Small depthwise products": (_without(small_maps.suits_depthwise), (_MOBILE,)),
}


def _compiling(shared: Path) -> dict[str, float]:
    """Of the student's passes alone, as under a cached teacher."""
    student = ("student={model: resnet20}", f"train.batch_size={BATCH}")
    experiment = jobs.untaught(shared, "desk", *student)
    cohort, started = experiment.students.dry_run(load_recipe("alone", experiment.registry)), time.perf_counter()
    with cohort.tapped():
        compile_students(cohort)
        taken = time.perf_counter() - started
        ratios = [
            step_seconds(cohort, list(cohort.students), 3) / step_seconds(cohort, cohort.runners, 3)
            for _ in range(TURNS)
        ]
    return {f"resnet20 alone, after {taken:.0f} s of compiling": round(statistics.median(ratios), 2)}


def paths(shared: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    found: dict[str, dict[str, float]] = defaultdict(dict)
    for name in PAIRS:
        if modes := {path: mode for path, (mode, pairs) in _PATHS.items() if name in pairs}:
            seconds = race(pair(shared, name), {"all": nullcontext} | modes, {}, TURNS)
            for path in modes:
                found[path][name] = round(seconds[path] / seconds["all"], 2)
    yield from found.items()
    yield "`torch.compile`", _compiling(shared)
