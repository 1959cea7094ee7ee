"""Resolves a training's settings: the user's, then the recipe's changes, then a default for all that is still open."""

from typing import Literal

from stillroom.core.config.settings import TrainSettings
from stillroom.core.contracts.recipe import Phase, Recipe
from stillroom.core.contracts.task import Task

Origin = Literal["fresh", "relative", "cut", "pretrained"]
"""Where a student's first weights come from. A `relative` of the teacher has inherited some of its weights."""

RATE_AND_DECAY = {"muon": (0.08, 0.03), "sgd": (0.05, 5e-4), "adam": (1e-3, 0.0), "adamw": (3e-3, 0.01)}
_RATE_FACTORS: dict[Origin, float] = {"fresh": 1, "relative": 0.5, "cut": 0.125, "pretrained": 0.125}
_LAST_STAGE_ALONE, _STEADY_BATCH = 3, 32
"""With so many stages frozen and so large a batch, a high rate has little to spoil, and the rate is doubled."""
_BATCH_OF_STATED_RATES = 128


def origin_of(recipe: Recipe, is_pretrained: bool) -> Origin:
    for member in recipe.students.values():
        if member.inherits:
            return "cut" if member.cut else "relative"
    return "pretrained" if is_pretrained else "fresh"


def stated_settings(train: TrainSettings, recipe: Recipe) -> TrainSettings:
    """Returns the user's settings with the recipe's changes. What neither states is still open."""
    return train.updated(recipe.train, "recipe.train")


def resolved_settings(
    train: TrainSettings, recipe: Recipe, images: int, origin: Origin, task: Task, is_held_out: bool
) -> tuple[TrainSettings, list[Phase]]:
    """Returns settings with nothing left open, and the recipe's phases with every value in which they differ."""
    stated = stated_settings(train, recipe)
    if not is_held_out:  # The training images cannot tell which epoch is best.
        stated = stated.model_copy(update={"keep": "last"})
    settings, phases = completed(stated, images, origin, task), []
    for phase in recipe.phases:
        # A phase that names another optimizer needs that one's defaults too.
        own = completed(stated.updated(phase.train), images, origin, task)
        changes = {key: value for key, value in own if value != getattr(settings, key)}
        phases.append(phase.model_copy(update={"train": changes}))
    return settings, phases


def completed(train: TrainSettings, images: int, origin: Origin, task: Task) -> TrainSettings:
    optimizer = train.stated_optimizer or "muon"
    rate, decay = RATE_AND_DECAY[optimizer]
    batch = task.defaults.batch_size(_BATCH_OF_STATED_RATES if train.lr else _batch_size(images))
    is_safe = (train.freeze or 0) >= _LAST_STAGE_ALONE and (train.batch_size or batch) >= _STEADY_BATCH
    if origin == "pretrained":
        rate *= train.lr_scale or task.defaults.pretrained_rate_scale
        if is_safe and optimizer == "muon":
            rate *= 2
    chosen = {
        "optimizer": optimizer,
        "lr": float(f"{rate * _RATE_FACTORS[origin]:.2g}"),
        "weight_decay": decay,
        "schedule": "linear" if optimizer == "muon" else "cosine",
        "batch_size": batch,
        "keep_statistics": task.defaults.keeps_statistics if origin == "pretrained" else None,
    }
    return train.model_copy(update={key: value for key, value in chosen.items() if getattr(train, key) is None})


def _batch_size(images: int) -> int:
    """Thirty epochs of a few thousand images need small batches to make enough steps."""
    return 128 if images > 32_768 else 64 if images > 4096 else 32 if images > 512 else 16 if images > 128 else 8
