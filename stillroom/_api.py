"""`stillroom.distill`: the loop on the caller's own modules, with no server and no files left behind."""

import copy
import os
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torch import nn

from stillroom.core.data.ingest import Sources, build_store
from stillroom.core.data.store import Data, open_data
from stillroom.core.data.tensors import dataset_data
from stillroom.core.errors import StillroomError
from stillroom.core.networks.build import input_spec
from stillroom.core.networks.factory import Model
from stillroom.core.networks.inputs import InputSpec
from stillroom.core.networks.network import Network
from stillroom.core.options import merge, validate
from stillroom.core.params import resolve_source
from stillroom.core.recipe import Member, load_recipe
from stillroom.core.registry import Registry
from stillroom.core.settings import ModelSettings, Settings
from stillroom.core.training.loop import train as run_loop
from stillroom.core.training.runtime import Runtime, seeded
from stillroom.core.training.teacher import Teacher
from stillroom.core.workbench import Workbench, member_settings

__all__ = ["Result", "StillroomError", "distill"]


@dataclass(frozen=True)
class Result:
    student: nn.Module
    """A plain module that returns logits, on the CPU and in eval mode."""
    metrics: dict[str, float]
    """Its figures at the kept epoch, such as `val_top1` in percent."""
    history: list[dict[str, Any]]
    """For each epoch: `epoch`, `lr`, `seconds`, and each student's figures under `members`."""
    classes: tuple[str, ...]
    size: tuple[int, int]
    mean: tuple[float, ...]
    """With `std`, how to normalise its input. They are 0 and 1 for a Dataset, whose tensors come ready."""
    std: tuple[float, ...]


def distill(
    teacher: nn.Module | Sequence[nn.Module] | None,
    student: nn.Module,
    train: Any,
    validation: Any = None,
    recipe: str | Path | Mapping[str, Any] = "hinton",
    epochs: float = 30,
    batch_size: int = 128,
    seed: int = 0,
    *,
    settings: Mapping[str, Any] | None = None,
    plugins: Sequence[object] = (),
) -> Result:
    """Train a copy of `student` by `recipe`. Neither the teacher nor the student that you pass is changed.

    `train` and `validation` are both paths, or both Datasets of (image tensor, label). Without `validation`,
    a tenth of `train` is held out. `settings` holds any further params, such as `{"train": {"lr": 0.01}}`.
    `plugins` are modules or objects with hooks.
    """
    modules = [] if teacher is None else list(teacher) if isinstance(teacher, list | tuple) else [teacher]
    for name, module in [("student", student), *(("teacher", module) for module in modules)]:
        if not isinstance(module, nn.Module):
            raise StillroomError(f"{name}: give a torch.nn.Module, not a {type(module).__name__}.")
    is_path = isinstance(train, str | os.PathLike)
    if validation is not None and is_path != isinstance(validation, str | os.PathLike):
        raise StillroomError("`train` and `validation` must both be paths or both be Datasets.")
    values = {
        "seed": seed,
        "teacher": [{}] * len(modules),
        "train": {"epochs": epochs, "batch_size": batch_size},
    }
    chosen = validate(Settings, merge(values | ({} if is_path else {"data": {"augment": []}}), settings or {}))
    registry = Registry([*chosen.plugins, *plugins])
    loaded = load_recipe(recipe, registry)
    with tempfile.TemporaryDirectory(prefix="stillroom-") as folder:
        if is_path:
            data = _stored(train, validation, chosen, registry, Path(folder) / "data")
        else:
            data = dataset_data(train, validation, chosen.data.validation, chosen.data.split_seed)
        bench = Workbench(chosen, registry, data)
        bench = replace(bench, teachers=_teachers(modules, bench))

        def build(member: Member, place: int) -> Network:
            if member.model:
                return bench.network(member_settings(chosen.student, member), "student", classes)
            network = _wrapped(student, chosen.student, bench, "student")
            for layer in network.module.modules() if place else ():
                getattr(layer, "reset_parameters", lambda: None)()  # Twins would have nothing to teach each other.
            return network

        classes = _class_count(_wrapped(student, chosen.student, bench, "student"), bench, is_path)
        for each in bench.teachers:
            for doubt in each.doubts(data):
                warnings.warn(doubt, stacklevel=2)
        trained = run_loop(bench.job(loaded, build_student=build))
    spec: InputSpec = trained.network.spec
    names = data.classes if len(data.classes) == classes else tuple(map(str, range(classes)))
    return Result(trained.network.module, trained.metrics, trained.history, names, spec.size, spec.mean, spec.std)


def _stored(train: Any, validation: Any, settings: Settings, registry: Registry, store: Path) -> Data:
    def opened(path: Any) -> Sources:
        source = resolve_source(os.fspath(path), Path.cwd(), registry)
        return Sources.open(settings.data.model_copy(update={"source": source}), registry)

    sources = opened(train)
    if validation is not None:
        splits = sources.main.splits | {"validation": opened(validation).main.splits["train"]}
        sources = replace(sources, main=replace(sources.main, splits=splits))
    for warning in build_store(sources, settings.data, store, with_test=False)["warnings"]:
        warnings.warn(warning, stacklevel=3)
    return open_data(store)


def _wrapped(module: nn.Module, settings: ModelSettings, bench: Workbench, where: str) -> Network:
    with seeded(bench.settings.seed):
        own = copy.deepcopy(getattr(module, "_orig_mod", module)).float()
        is_ready = bench.data.digest is None and settings == type(settings)() and not bench.settings.data.mean
        spec = InputSpec(bench.data.size, bench.data.mean, bench.data.std)
        return Network(
            own,
            spec if is_ready else input_spec(Model(own), settings, bench.task, where),
            settings.taps,
            where,
        )


def _teachers(modules: list[Any], bench: Workbench) -> list[Teacher]:
    described = bench.settings.teacher
    described = described if isinstance(described, list) else [described] * len(modules)  # type: ignore[list-item]
    if len(described) != len(modules):
        raise StillroomError(f"settings: it describes {len(described)} teachers, but {len(modules)} were passed.")
    runtime = Runtime.choose(bench.settings.runtime)
    return [
        Teacher(_wrapped(module, settings, bench, "teacher"), runtime, settings.weight)
        for module, settings in zip(modules, described, strict=True)
        if settings.weight > 0
    ]


def _class_count(student: Network, bench: Workbench, names_are_known: bool) -> int:
    """A Dataset may lack its last classes, so its labels give only a least count."""
    classes, in_data = student.shapes.classes, len(bench.data.classes)
    for teacher in bench.teachers:
        if teacher.shapes.classes != classes:
            raise StillroomError(
                f"The teacher has {teacher.shapes.classes} classes, the student {classes} and the data {in_data}. "
                "Fine-tune the teacher to your classes first: give it a new classifier and call "
                'distill(None, teacher, train, recipe="alone").'
            )
    if in_data > classes or (names_are_known and in_data not in (0, classes)):
        raise StillroomError(f"The student has {classes} classes, but the data has {in_data}.")
    return classes
