"""The search space of `auto`. A candidate is the starting recipe with some changes, which its name lists."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from stillroom.core.contracts.augment_settings import usual_augmentation
from stillroom.core.contracts.recipe import Recipe
from stillroom.core.contracts.strategy import SearchContext
from stillroom.plugins.search.tuning import neighbours, rounded

_LARGEST_GROWTH = 1.1
"""A recipe's head may add at most a tenth to the student's parameters."""


@dataclass(frozen=True)
class Change:
    dimension: str
    """What it changes, such as the optimizer. A later change in the same dimension replaces this one."""
    label: str
    value: Any
    needs_long_trial: bool = False
    """It hurts early and helps late, as augmentation does, so it would lose every short trial."""
    next_step: "Change | None" = None
    """A larger change in the same direction, to be tried if this one wins."""


@dataclass(frozen=True)
class Candidate:
    changes: Mapping[str, Change] = field(default_factory=dict)

    def changed(self, change: Change) -> "Candidate":
        return Candidate({**self.changes, change.dimension: change})


_RATES = (
    Change("rate", "half the rate", 0.5, next_step=Change("rate", "a quarter of the rate", 0.25)),
    Change("rate", "twice the rate", 2, next_step=Change("rate", "four times the rate", 4)),
)


class SearchSpace:
    def __init__(self, context: SearchContext, user_recipes: list[Recipe]) -> None:
        self._context, self._user_recipes = context, user_recipes
        self._augment = usual_augmentation(context.images[0], context.images[1:])

    def recipe(self, candidate: Candidate) -> Recipe:
        context, values = self._context, {key: change.value for key, change in candidate.changes.items()}
        recipe: Recipe = values.get("losses", context.recipe)
        labels = [change.label for key, change in sorted(candidate.changes.items()) if key != "losses"]
        # What the user stated in their own recipe applies to the other recipes too.
        stated = context.recipe.model_dump(include={"train", "augment"}, exclude_defaults=True)
        recipe = recipe.updated(stated | {"name": ", ".join([recipe.name, *labels])})
        if all(member.start == "teacher" for member in context.recipe.students.values()):
            is_open = not any(member.start or member.model for member in recipe.students.values())
            recipe = recipe.with_students({"start": "teacher"} if is_open else {})
        recipe = recipe.with_students(values.get("student", {}))
        if "augment" in context.unset and recipe.augment is None:
            recipe = recipe.updated({"augment": values.get("augment", self._augment)})
        if "optimizer" in values:
            recipe = recipe.updated({"train": {"optimizer": values["optimizer"]}})
        usual = context.training(recipe)
        train: dict[str, Any] = {}
        if "rate" in values:
            train |= {"optimizer": usual["optimizer"], "lr": rounded(usual["lr"] * values["rate"])}
        if "rate" in values or "batch" in values:
            train["batch_size"] = values.get("batch", usual["batch_size"])
        return recipe.updated({"train": train}) if train else recipe

    def rejection(self, candidate: Candidate) -> str | None:
        context, recipe = self._context, self.recipe(candidate)
        if not {"losses", "student"} & candidate.changes.keys():
            return None
        if why := context.obstacle(recipe):
            return why
        if "losses" in candidate.changes and candidate.changes["losses"].value not in self._user_recipes:
            others = Candidate({key: change for key, change in candidate.changes.items() if key != "losses"})
            own, usual = context.parameters(recipe), context.parameters(self.recipe(others))
            if own > _LARGEST_GROWTH * usual:
                return f"Too large. Its head would make the student {own:,} parameters instead of {usual:,}."
        return None

    def other_recipes(self) -> list[Change]:
        context, task = self._context, self._context.task
        names: list[str] = []
        if task:
            further = task.defaults.search_recipes if context.teacher else ()
            names = [*task.defaults.recipes(bool(context.teacher)), *further, task.defaults.baseline_recipe()]
        return [_losses(recipe) for recipe in map(context.load, names) if recipe.name != context.recipe.name]

    def changes(self) -> list[Change]:
        """Those that most often matter come first, since a small budget tries only the first few."""
        context, others = self._context, self.other_recipes()
        tuned = [_losses(recipe) for recipe in neighbours(context.recipe)]
        students = [Change("student", label, changes) for label, changes in context.students.items()]
        batch, if_unset = context.batch_size, self._if_unset
        return [
            *map(_losses, self._user_recipes),
            *students,
            *others[:1],
            *if_unset("lr", *_RATES),
            *if_unset("augment", *self._augmentations()),
            *tuned[:1],
            *others[1:2],
            *if_unset("optimizer", Change("optimizer", "AdamW", "adamw")),
            *if_unset("batch_size", Change("batch", f"batch {2 * batch}", 2 * batch)),
            *others[2:3],
            *tuned[1:2],
            *others[3:],
            *tuned[2:],
            # Tried late: twice the steps win almost any short trial, but gain little in a long one.
            *if_unset("batch_size", *[Change("batch", f"batch {batch // 2}", batch // 2)] * (batch >= 16)),
            *if_unset("optimizer", Change("optimizer", "SGD", "sgd")),
        ]

    def _if_unset(self, setting: str, *changes: Change) -> tuple[Change, ...]:
        return changes if setting in self._context.unset else ()

    def _augmentations(self) -> Iterator[Change]:
        usual = self._augment
        if "flip" in usual:
            yield Change("augment", "no flip", usual[:1])
        yield Change("augment", "TrivialAugment", [*usual, "trivial_augment"], needs_long_trial=True)
        yield Change("augment", "colour jitter", [*usual, "color_jitter"], needs_long_trial=True)
        if "flip" not in usual:
            yield Change("augment", "flip", [*usual, "flip"], needs_long_trial=True)


def _losses(recipe: Recipe) -> Change:
    return Change("losses", recipe.name, recipe)
