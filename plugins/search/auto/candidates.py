"""A candidate is the known best with some levers moved. Its name lists just those."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from stillroom.core.contracts.recipe import Recipe
from stillroom.core.contracts.strategy import SearchContext
from stillroom.plugins.search.tuning import neighbours, rounded

_PHOTOGRAPH_SIDE = 64
_LARGEST_GROWTH = 1.1
"""A recipe's head may add a tenth to the student."""


@dataclass(frozen=True)
class Change:
    lever: str
    """A later change of the same lever replaces this one."""
    label: str
    value: Any
    needs_time: bool = False
    """It costs at first and pays late, as augmentation does, so short trials would always turn it down."""
    further: "Change | None" = None
    """The next step the same way, to be tried if this one wins."""


@dataclass(frozen=True)
class Candidate:
    changes: Mapping[str, Change] = field(default_factory=dict)

    def changed(self, change: Change) -> "Candidate":
        return Candidate({**self.changes, change.lever: change})


_RATES = (
    Change("rate", "half the rate", 0.5, further=Change("rate", "a quarter of the rate", 0.25)),
    Change("rate", "twice the rate", 2, further=Change("rate", "four times the rate", 4)),
)


class Levers:
    def __init__(self, context: SearchContext, asked_for: list[Recipe]) -> None:
        self._context, self._asked_for = context, asked_for
        channels, *sides = context.images
        self._is_photographs = channels == 3 and min(sides) >= _PHOTOGRAPH_SIDE
        self._augment = ["resized_crop" if self._is_photographs else "crop"] + ["flip"] * (channels == 3)

    def recipe(self, candidate: Candidate) -> Recipe:
        context, values = self._context, {lever: change.value for lever, change in candidate.changes.items()}
        recipe: Recipe = values.get("losses", context.recipe)
        labels = [change.label for lever, change in sorted(candidate.changes.items()) if lever != "losses"]
        # What the user stated in their own recipe holds for its rivals too.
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

    def obstacle(self, candidate: Candidate) -> str | None:
        context, recipe = self._context, self.recipe(candidate)
        if not {"losses", "student"} & candidate.changes.keys():
            return None
        if why := context.obstacle(recipe):
            return why
        if "losses" in candidate.changes and candidate.changes["losses"].value not in self._asked_for:
            others = Candidate({lever: change for lever, change in candidate.changes.items() if lever != "losses"})
            own, usual = context.parameters(recipe), context.parameters(self.recipe(others))
            if own > _LARGEST_GROWTH * usual:
                return f"Too large. Its head would make the student {own:,} parameters instead of {usual:,}."
        return None

    def rivals(self) -> list[Change]:
        """The task's other recipes."""
        context, task = self._context, self._context.task
        names = [*(task.taught if context.teacher else task.untaught), task.alone] if task else []
        return [_losses(recipe) for recipe in map(context.load, names) if recipe.name != context.recipe.name]

    def changes(self) -> list[Change]:
        """Those that most often matter come first, since a small budget tries only the first few."""
        context, rivals = self._context, self.rivals()
        tuned = [_losses(recipe) for recipe in neighbours(context.recipe)]
        students = [Change("student", label, changes) for label, changes in context.students.items()]
        batch, when = context.batch_size, self._when
        return [
            *map(_losses, self._asked_for),
            *students,
            *rivals[:1],
            *when("lr", *_RATES),
            *when("augment", *self._augmentations()),
            *tuned[:1],
            *rivals[1:2],
            *when("optimizer", Change("optimizer", "AdamW", "adamw")),
            *when("batch_size", Change("batch", f"batch {2 * batch}", 2 * batch)),
            *rivals[2:3],
            *tuned[1:2],
            *rivals[3:],
            *tuned[2:],
            # Late, since twice the steps win almost any short trial, and then cost time for little.
            *when("batch_size", *[Change("batch", f"batch {batch // 2}", batch // 2)] * (batch >= 16)),
            *when("optimizer", Change("optimizer", "SGD", "sgd")),
        ]

    def _when(self, setting: str, *changes: Change) -> tuple[Change, ...]:
        return changes if setting in self._context.unset else ()

    def _augmentations(self) -> Iterator[Change]:
        usual = self._augment
        if "flip" in usual:
            yield Change("augment", "no flip", usual[:1])
        yield Change("augment", "TrivialAugment", [*usual, "trivial_augment"], needs_time=True)
        yield Change("augment", "colour jitter", [*usual, "color_jitter"], needs_time=True)
        if "flip" not in usual:
            yield Change("augment", "flip", [*usual, "flip"], needs_time=True)


def _losses(recipe: Recipe) -> Change:
    return Change("losses", recipe.name, recipe)
