"""One run of the loop as a cached step. The baseline, trials, the final student and `compare` all use it."""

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
from stillroom.core.contracts.recipe import Recipe, resolve_source
from stillroom.core.errors import DivergedError
from stillroom.core.files import csv_text, write_json, write_text
from stillroom.core.networks.assemble import architecture
from stillroom.core.networks.build import find_factory
from stillroom.core.networks.saved import save_network
from stillroom.core.teaching import int8
from stillroom.core.training.job import Job
from stillroom.core.training.job_builder import member_settings
from stillroom.core.training.loop import EpochRecord, Trained
from stillroom.flows.caching.fingerprints import code_digest
from stillroom.flows.caching.steps import Step
from stillroom.flows.checks.preflight import preflight
from stillroom.flows.orchestration.torchrun import train_together
from stillroom.flows.project import Project

RECORD_VERSION = 1
_CURVE_COLUMNS = ("epoch", "member", "lr", "train_loss", "train_top1", "val_loss", "val_top1")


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
    values = model.model_dump(exclude={"weights", "weight", "train"})
    return {"settings": values, "weights": project.digest_of(model.weights), "code": code_digest(*code)}


def recipe_code(project: Project, recipe: Recipe) -> list[Any]:
    registry = project.registry
    uses = [item for member in recipe.students.values() for item in member.active.items()]
    code = [resolve_source(label, use, registry)[0] for label, use in uses]
    if recipe.aggregator:
        code.append(registry.get("aggregators", recipe.aggregator.name, "recipe.aggregator"))
    # A recipe uses an operation by naming it.
    text = recipe.to_yaml()
    return code + [operation.apply for name, operation in registry.table("operations").items() if name in text]


def teacher_inputs(project: Project) -> list[Any]:
    teachers = project.settings.teachers
    models = project.digest_of(project.artifact("teacher/models"))
    return [models, [(teacher.weight, model_inputs(project, teacher)["code"]) for teacher in teachers]]


def write_record(folder: Path, record: dict[str, Any]) -> None:
    write_json(folder / "record.json", {"version": RECORD_VERSION} | record)
    history: list[EpochRecord] = record.get("history", [])
    rows = [
        epoch | {"member": name} | figures
        for epoch in history
        for name, figures in epoch["members"].items()
        if "val_top1" in figures
    ]
    write_text(folder / "curve.csv", csv_text(rows, _CURVE_COLUMNS))


def outcome(trained: Trained) -> dict[str, Any]:
    times = {key: sum(epoch[key] for epoch in trained.history) for key in ("seconds", "cpu_seconds")}
    kept = {"member": trained.member, "epoch": trained.epoch, "metrics": trained.metrics}
    return kept | times | {"history": trained.history, "snapshots": list(trained.snapshots)}


@dataclass(frozen=True)
class Training:
    recipe: Recipe | None
    """None for the baseline."""
    seed: int = 0
    """Added to the run's seed. The views stay the same, so all seeds share the teacher's outputs."""
    start: Path | None = None
    snapshots: int = 0
    is_trial: bool = False
    """A trial is validated only at its end, and may fail without ending the run."""

    def step(self, project: Project, name: str) -> Step:
        recipe, student = self.recipe or load_recipe("alone", project.registry), project.settings.student
        int8_teacher = int8.is_allowed(project.settings.runtime) and project.settings.runtime.teacher_int8
        inputs = shared_inputs(project) | {
            "recipe": self.recipe and recipe.model_dump_json(exclude={"name"}),
            "train": project.settings.train.model_dump(),
            "students": [model_inputs(project, member_settings(student, m)) for m in recipe.students.values()],
            "teachers": self.recipe and [teacher_inputs(project), int8_teacher],
            "run": [self.seed, project.digest_of(self.start), self.snapshots, self.is_trial],
            "code": code_digest(Training, *recipe_code(project, recipe)),
        }
        return Step(project, name, inputs, self._work)

    def _job(self, project: Project, scratch: Path) -> Job:
        job = project.taught_builder.job(self.recipe) if self.recipe else project.builder.baseline_job()
        job = replace(job, seed=job.seed + self.seed, folder=scratch, start=self.start)
        return replace(job, snapshots=self.snapshots, is_trial=self.is_trial)

    def _work(self, project: Project, files: Path, scratch: Path) -> None:
        builder = project.taught_builder if self.recipe else project.builder
        if self.recipe is None and not builder.data.train.labeled:
            return write_record(files, {"skipped": "No training image has a label."})
        if self.recipe is None:
            preflight(project)
        try:
            trained = train_together(
                partial(self._job, project, scratch), "" if self.recipe else "baseline", project.on_epoch
            )
        except DivergedError as error:
            if not self.is_trial:
                kept = f" The last good checkpoint is in {scratch}." if scratch.exists() else ""
                raise DivergedError(f"{error}{kept}") from None
            return write_record(files, {"rejection": f"Diverged. {error}"})
        except (MemoryError, RuntimeError) as error:
            if not self.is_trial or (isinstance(error, RuntimeError) and "memory" not in str(error)):
                raise
            return write_record(files, {"rejection": "Out of memory."})
        if not self.is_trial:
            member = (self.recipe or load_recipe("alone", project.registry)).students[trained.member]
            model, head = architecture(member_settings(project.settings.student, member))
            save_network(trained.network, files, model, builder.classes, trained.head or head)
        for epoch, path in trained.snapshots.items():
            shutil.copyfile(path, files / f"epoch-{epoch}.pt")
        write_record(files, outcome(trained))
