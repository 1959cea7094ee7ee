"""What each special path earns: how many times longer a step takes without it, on pairs where it applies."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

from steps import PAIRS, Mode, pair, race

from stillroom.core.kernels import small_maps
from stillroom.core.teacher.live import LiveTeacher

TURNS = 3
_NARROW, _, _IMAGENET, _MOBILE, _ = PAIRS


def _without(function: Callable[..., Any]) -> Mode:
    return partial(patch, f"{function.__module__}.{function.__qualname__}", lambda *_: None)


_PATHS: dict[str, tuple[Mode, tuple[str, ...]]] = {
    "The teacher under ONNX Runtime": (_without(LiveTeacher.copy_in), (_NARROW, _MOBILE)),
    "Small dense products": (_without(small_maps.suits_dense), (_IMAGENET, _MOBILE)),
    "Small depthwise products": (_without(small_maps.suits_depthwise), (_MOBILE,)),
}


def paths(shared: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    found: dict[str, dict[str, float]] = defaultdict(dict)
    for name in PAIRS:
        if modes := {path: mode for path, (mode, pairs) in _PATHS.items() if name in pairs}:
            seconds = race(pair(shared, name), {"all": nullcontext} | modes, {}, TURNS)
            for path in modes:
                found[path][name] = round(seconds[path] / seconds["all"], 2)
    yield from found.items()
