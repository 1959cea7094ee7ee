"""The recipes that lie one step from a given one: a weight, a temperature or a smoothing changed."""

from collections.abc import Iterator
from typing import Any

from stillroom.core.contracts.recipe import Recipe

_FACTORS = {"weight": 3, "temperature": 2, "smoothing": 2}
_LIMITS = {"weight": (1e-3, 1e5), "temperature": (0.5, 32), "smoothing": (0.01, 0.5)}


def rounded(value: float) -> float:
    """To two digits, so that a person can read the recipe."""
    return float(f"{value:.2g}")


def neighbours(recipe: Recipe) -> Iterator[Recipe]:
    """The last sources first, since those were added last. A change goes to every student that has the source."""
    uses = {label: use for member in recipe.students.values() for label, use in member.active.items()}
    for key, factor in _FACTORS.items():
        for label, use in reversed(uses.items()):
            values: dict[str, Any] = use.model_dump()
            # With one source, its weight is only another learning rate.
            if key not in values or (key == "weight" and len(uses) == 1):
                continue
            for value in (values[key] * factor, values[key] / factor):
                if _LIMITS[key][0] <= value <= _LIMITS[key][1]:
                    yield _changed(recipe, label, key, rounded(value))


def _changed(recipe: Recipe, label: str, key: str, value: float) -> Recipe:
    change = {"sources": {label: {key: value}}}
    students = {name: change for name, member in recipe.students.items() if label in member.sources}
    return recipe.updated({"name": f"{recipe.name}, {label} {key} {value:g}", "students": students})
