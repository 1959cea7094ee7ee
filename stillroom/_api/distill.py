"""`stillroom.distill`: the loop on the caller's own modules, with no server and no files left behind."""

import tempfile
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from torch import nn

from stillroom._api.images import is_path, training_data
from stillroom._api.modules import class_count, teachers_of, wrapped
from stillroom._api.result import Exporter, Result
from stillroom._api.searching import search_and_train
from stillroom.core import cores
from stillroom.core.config.model_settings import ModelSettings
from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.config.settings import Settings
from stillroom.core.contracts.augment_settings import AugmentSettings
from stillroom.core.contracts.options import merge, validate
from stillroom.core.contracts.recipe import Member
from stillroom.core.errors import StillroomError
from stillroom.core.export.delivery import Samples
from stillroom.core.models.network import Network
from stillroom.core.registry import Registry
from stillroom.core.search.students import fitting_students, smallest_students
from stillroom.core.training.job_builder import JobBuilder, member_settings
from stillroom.core.training.loop import train as run_loop
from stillroom.core.training.validation import reference_labels


def distill(
    teacher: Any,
    student: nn.Module | Literal["auto"],
    train: Any,
    validation: Any = None,
    recipe: str | Path | Mapping[str, Any] = "hinton",
    epochs: float = 30,
    batch_size: int | None = None,
    seed: int = 0,
    *,
    settings: Mapping[str, Any] | None = None,
    plugins: Sequence[object] = (),
) -> Result:
    """Train a copy of `student` by `recipe`. Neither the teacher nor the student that you pass is changed.

    `teacher` is a module, the path of a model file, a list of those, or None. `student` is a module, or "auto" with a
    `student.limit` in `settings`. `recipe="auto"` searches first. `train` and `validation` are both paths, or both
    Datasets of (image, label). Without `validation`, a tenth of `train` is held out. `settings` holds any further
    params, such as `{"train": {"lr": 0.01}}`. `plugins` are modules or objects with hooks.
    """
    teachers = [] if teacher is None else list(teacher) if isinstance(teacher, list | tuple) else [teacher]
    for name, given in [("student", student)] * (student != "auto") + [
        ("teacher", t) for t in teachers if not is_path(t)
    ]:
        if not isinstance(given, nn.Module):
            raise StillroomError(f"{name}: give a torch.nn.Module, not a {type(given).__name__}.")
    searches = isinstance(recipe, str) and recipe == "auto"
    values: dict[str, Any] = {
        "seed": seed,
        "teacher": [{}] * len(teachers),
        "train": {"epochs": epochs, "batch_size": batch_size},
    }
    values = merge(values | ({"student": {"model": "auto"}} if student == "auto" else {}), settings or {})
    chosen = validate(Settings, values | ({} if searches else {"recipe": recipe}))
    registry = Registry([*chosen.plugins, *plugins])
    if chosen.recipe is not None:
        load_recipe(chosen.recipe, registry)  # A mistake in it should not wait for the images.
    with training_data(train, validation, chosen, registry) as data, cores.shared(chosen.runtime.threads):
        if "augment" not in chosen.data.model_fields_set and data.digest is None:
            # Such a Dataset makes its own views.
            chosen = chosen.model_copy(update={"data": chosen.data.model_copy(update={"augment": AugmentSettings()})})
        builder = _builder(teachers, student, JobBuilder(chosen, registry, data), is_path(train))
        for each in builder.teachers:
            for doubt in each.doubts(data, builder.task):
                warnings.warn(doubt, stacklevel=2)
        if searches:
            with tempfile.TemporaryDirectory(prefix="stillroom-", ignore_cleanup_errors=True) as folder:
                trained, used, notes = search_and_train(replace(builder, cache=Path(folder, "teacher")), Path(folder))
        else:
            trained, used, notes = run_loop(builder.job(builder.recipe)), builder.recipe, []
        samples = Samples.of(data, reference_labels(data.validation, builder.teachers, builder.task))
    network, count = trained.network, trained.network.shapes.classes
    names = data.classes[:count] if len(data.classes) >= count else tuple(map(str, range(count)))
    member = used.students[trained.member]
    exporter = Exporter(
        network, _described(member, teachers, student, chosen), trained.head, names, samples, builder.task, registry
    )
    spec, figures = network.spec, (trained.metrics, trained.history)
    return Result(
        network.deployed, *figures, names, spec.size, spec.mean, spec.std, used.plain(), tuple(notes), exporter
    )


def _builder(teachers: list[Any], student: Any, builder: JobBuilder, names_are_known: bool) -> JobBuilder:
    builder = replace(builder, teachers=teachers_of(teachers, builder))
    if student == "auto":
        smallest_students(builder)
        return replace(builder, fitting=fitting_students(builder))

    def build(member: Member, place: int) -> Network:
        own = builder.settings.student.model_copy(update={"size": member.size} if member.size else {})
        network = wrapped(student, own, builder, "student")
        for layer in network.module.modules() if place else ():
            getattr(layer, "reset_parameters", lambda: None)()  # Twins would have nothing to teach each other.
        return network

    class_count(wrapped(student, builder.settings.student, builder, "student"), builder, names_are_known)
    builder = replace(builder, own_student=build)
    smallest_students(builder)
    return builder


def _described(member: Member, teachers: list[Any], student: Any, chosen: Settings) -> ModelSettings:
    """For `model.json`. A caller's module is named by its class, unless the settings say how to build it."""
    if member.model:
        return member_settings(chosen.student, member)
    module, stated = (teachers[0], chosen.teachers[0]) if member.cut else (student, chosen.student)
    if "model" in stated.model_fields_set:
        return stated
    return stated.model_copy(update={"model": f"{type(module).__module__}:{type(module).__qualname__}"})
