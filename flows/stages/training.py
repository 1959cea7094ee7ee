"""One run of the loop as a cached step. The baseline, trials, the final student and `compare` all use it."""

import functools
import shutil
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from stillroom.core.compute import processes
from stillroom.core.compute.runtime import Runtime
from stillroom.core.config.model_settings import ModelSettings
from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.contracts.recipe import Member, Recipe, resolve_source
from stillroom.core.errors import DivergedError
from stillroom.core.export.measure import costs
from stillroom.core.files import csv_text, read_json, write_json, write_text
from stillroom.core.models.assemble import architecture, weights_files
from stillroom.core.models.build import find_factory
from stillroom.core.models.card import read_card
from stillroom.core.models.saved import card_settings, save_network
from stillroom.core.search.baseline import matched_baseline
from stillroom.core.search.driver import failure
from stillroom.core.search.students import fitting_students
from stillroom.core.teacher.backends import allowed_backends
from stillroom.core.training.job import Job
from stillroom.core.training.job_builder import JobBuilder, member_settings
from stillroom.core.training.loop import EpochRecord, Trained
from stillroom.flows.caching.fingerprints import code_digest
from stillroom.flows.caching.steps import Step
from stillroom.flows.checks.preflight import preflight
from stillroom.flows.orchestration.torchrun import train_together
from stillroom.flows.project import Project

RECORD_VERSION = 1


def shared_inputs(project: Project) -> dict[str, Any]:
    """What every training depends on."""
    settings = project.settings
    return {
        "data": project.digest_of(project.artifact("data/train")),
        "views": [
            settings.seed,
            settings.data.model_dump(include={"augment", "mean", "std"}),
            settings.runtime.views,
        ],
        "runtime": [
            str(Runtime.choose(settings.runtime)),
            settings.runtime.compile,
            torch.__version__,
            processes.size(),
        ],
    }


def model_inputs(project: Project, model: ModelSettings) -> dict[str, Any]:
    built, head = architecture(model)
    code = [find_factory(built.model, project.registry, "student")]
    code += [project.registry.get("knowledge", head["source"], "weights")] if head else []
    values = model.model_dump(exclude={"weights", "weight", "train", "limit", "candidates"})
    return {
        "settings": values,
        "weights": [project.digest_of(path) for path in weights_files(model)],
        "code": code_digest(*code),
    }


def student_settings(project: Project, member: Member) -> ModelSettings:
    """A cut student is built as its teacher is, and then reshaped."""
    if member.cut:
        return card_settings(read_card(project.artifact("teacher/models/0")))
    return member_settings(project.settings.student, member)


def recipe_code(project: Project, recipe: Recipe) -> list[Any]:
    registry = project.registry
    uses = [item for member in recipe.students.values() for item in member.active.items()]
    code: list[Any] = [resolve_source(label, use, registry)[0] for label, use in uses]
    code.append(type(project.builder.task))
    if recipe.aggregator:
        code.append(registry.get("aggregators", recipe.aggregator.name, "recipe.aggregator"))
    # A recipe uses an operation by naming it.
    text = recipe.to_yaml()
    return code + [operation.apply for name, operation in registry.table("operations").items() if name in text]


@functools.lru_cache(maxsize=1)
def limited_builder(project: Project) -> JobBuilder:
    """The taught builder, knowing which students keep the limit. Timings vary, so they are taken once and stored."""
    student = project.settings.student
    if not student.is_chosen:
        return project.taught_builder
    inputs = shared_inputs(project) | {
        "limit": student.limit.bounds,
        "models": [teacher_inputs(project), [model_inputs(project, model) for model in student.candidates]],
        "code": code_digest(fitting_students),
    }
    step = Step(project, "students", inputs, _find_students)
    step.run()
    return replace(project.taught_builder, fitting=dict(read_json(step.files / "students.json")))


def _find_students(project: Project, files: Path, scratch: Path) -> None:
    write_json(files / "students.json", list(fitting_students(project.taught_builder).items()))


def teacher_inputs(project: Project) -> list[Any]:
    teachers = project.settings.teachers
    models = project.digest_of(project.artifact("teacher/models"))
    return [models, [(teacher.weight, model_inputs(project, teacher)["code"]) for teacher in teachers]]


def write_record(folder: Path, record: dict[str, Any], metric: str) -> None:
    write_json(folder / "record.json", {"version": RECORD_VERSION, "metric": metric} | record)
    history: list[EpochRecord] = record.get("history", [])
    rows = [
        epoch | {"member": name} | figures
        for epoch in history
        for name, figures in epoch["members"].items()
        if f"val_{metric}" in figures
    ]
    columns = ("epoch", "member", "lr", "train_loss", f"train_{metric}", "val_loss", f"val_{metric}")
    write_text(folder / "curve.csv", csv_text(rows, columns))


def outcome(trained: Trained) -> dict[str, Any]:
    times = {key: sum(epoch[key] for epoch in trained.history) for key in ("seconds", "cpu_seconds")}
    kept = {"member": trained.member, "epoch": trained.epoch, "metrics": trained.metrics}
    return kept | times | {"history": trained.history, "snapshots": list(trained.snapshots)}


@dataclass(frozen=True)
class Training:
    recipe: Recipe | None
    """None for the baseline that the settings alone give."""
    seed: int = 0
    """Added to the run's seed. The views stay the same, so all seeds share the teacher's outputs."""
    start: Path | None = None
    snapshots: int = 0
    is_trial: bool = False
    """A trial is validated only at its end, and may fail without ending the run."""
    is_baseline: bool = False
    """It takes as many steps on the labelled images as a taught student does on all."""

    def step(self, project: Project, name: str) -> Step:
        if project.settings.student.is_chosen and not self._names_its_students():
            # As `compare` asks for them: with the student that is likeliest under the limit.
            builder = limited_builder(project)
            placed = builder.placed(self._recipe(project))
            placed = placed if self.recipe else matched_baseline(builder, placed, "student")
            return replace(self, recipe=placed, is_baseline=not self.recipe).step(project, name)
        recipe = self._recipe(project)
        inputs = shared_inputs(project) | {
            "recipe": self.recipe and recipe.model_dump_json(exclude={"name"}),
            "train": project.settings.train.model_dump(),
            "students": [model_inputs(project, student_settings(project, m)) for m in recipe.students.values()],
            "teachers": self.recipe and [teacher_inputs(project), allowed_backends(project.settings.runtime)],
            "run": [self.seed, project.digest_of(self.start), self.snapshots, self.is_trial, self.is_baseline],
            "code": code_digest(Training, *recipe_code(project, recipe)),
        }
        return Step(project, name, inputs, self._work)

    def _names_its_students(self) -> bool:
        return bool(self.recipe and all(member.model or member.cut for member in self.recipe.students.values()))

    def _recipe(self, project: Project) -> Recipe:
        return self.recipe or load_recipe(project.builder.task.alone, project.registry)

    def _job(self, project: Project, scratch: Path) -> Job:
        builder = project.taught_builder if self.recipe else project.builder
        job = builder.job(self.recipe) if self.recipe and not self.is_baseline else builder.baseline_job(self.recipe)
        job = replace(job, seed=job.seed + self.seed, folder=scratch, start=self.start)
        return replace(job, snapshots=self.snapshots, is_trial=self.is_trial)

    def _work(self, project: Project, files: Path, scratch: Path) -> None:
        builder = project.taught_builder if self.recipe else project.builder
        metric, is_baseline = builder.task.metric, self.is_baseline or self.recipe is None
        if is_baseline and not builder.data.train.labeled:
            return write_record(files, {"skipped": "No training image has a label."}, metric)
        if self.recipe is None:
            preflight(project)
        try:
            trained = train_together(partial(self._job, project, scratch), "baseline" * is_baseline, project.on_epoch)
        except Exception as error:
            if self.is_trial and (rejection := failure(error)):
                return write_record(files, {"rejection": rejection}, metric)
            if isinstance(error, DivergedError) and scratch.exists():
                raise DivergedError(f"{error} The last good checkpoint is in {scratch}.") from None
            raise
        record = outcome(trained) | {"settings": settings_used(self._job(project, scratch))}
        if self.is_trial:
            record |= {"image_losses": trained.image_losses, "metrics": trained.metrics | costs(trained.network)}
        else:
            model, head = architecture(student_settings(project, self._recipe(project).students[trained.member]))
            save_network(trained.network, files, model, builder.classes, trained.head or head)
        for epoch, path in trained.snapshots.items():
            shutil.copyfile(path, files / f"epoch-{epoch}.pt")
        write_record(files, record, metric)


def settings_used(job: Job) -> dict[str, Any]:
    used = job.settings.model_dump(include={"optimizer", "lr", "batch_size", "weight_decay", "schedule"})
    return used | {"augment": job.augmentation.model_dump(exclude_defaults=True)}
