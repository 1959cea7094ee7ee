"""`stillroom.distill`: the loop on the caller's own modules, with no server and no files left behind."""

import tempfile
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torch import nn

from stillroom._api.images import is_path, training_data
from stillroom._api.modules import class_count, teachers_of, wrapped
from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.config.settings import Settings
from stillroom.core.contracts.options import merge, validate
from stillroom.core.contracts.recipe import Member
from stillroom.core.errors import StillroomError
from stillroom.core.networks.inputs import InputSpec
from stillroom.core.networks.network import Network
from stillroom.core.registry import Registry
from stillroom.core.training.job_builder import JobBuilder, member_settings
from stillroom.core.training.loop import train as run_loop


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
    values = {
        "seed": seed,
        "teacher": [{}] * len(modules),
        "train": {"epochs": epochs, "batch_size": batch_size},
    }
    chosen = validate(Settings, merge(values | ({} if is_path(train) else {"data": {"augment": []}}), settings or {}))
    registry = Registry([*chosen.plugins, *plugins])
    loaded = load_recipe(recipe, registry)
    with tempfile.TemporaryDirectory(prefix="stillroom-") as folder:
        data = training_data(train, validation, chosen, registry, Path(folder))
        builder = JobBuilder(chosen, registry, data)
        builder = replace(builder, teachers=teachers_of(modules, builder))

        def build(member: Member, place: int) -> Network:
            if member.model:
                return builder.network(member_settings(chosen.student, member), "student", classes)
            network = wrapped(student, chosen.student, builder, "student")
            for layer in network.module.modules() if place else ():
                getattr(layer, "reset_parameters", lambda: None)()  # Twins would have nothing to teach each other.
            return network

        classes = class_count(wrapped(student, chosen.student, builder, "student"), builder, is_path(train))
        for each in builder.teachers:
            for doubt in each.doubts(data, builder.task):
                warnings.warn(doubt, stacklevel=2)
        trained = run_loop(builder.job(loaded, build_student=build))
    spec: InputSpec = trained.network.spec
    names = data.classes if len(data.classes) == classes else tuple(map(str, range(classes)))
    return Result(trained.network.module, trained.metrics, trained.history, names, spec.size, spec.mean, spec.std)
