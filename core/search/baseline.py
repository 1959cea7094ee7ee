"""The baseline that a student is held against: it gets whatever the student's recipe has that needs no teacher."""

from collections.abc import Mapping

from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.contracts.recipe import Recipe
from stillroom.core.training.job_builder import JobBuilder


def matched_baseline(builder: JobBuilder, recipe: Recipe, member: str) -> Recipe:
    """Labels alone, with the recipe's settings and augmentation, and `member`'s shape without a teacher's weights."""
    shape = recipe.students[member].model_dump(include={"model", "options", "cut", "size"}, exclude_defaults=True)
    alone = load_recipe(builder.task.alone, builder.registry).with_students(
        shape | ({"start": "own"} if "cut" in shape else {})
    )
    return alone.updated(recipe.model_dump(include={"train", "augment"}, exclude_defaults=True))


def is_usual_baseline(builder: JobBuilder, matched: Recipe) -> bool:
    """Whether it would only repeat the baseline that the settings alone give."""
    usual = load_recipe(builder.task.alone, builder.registry)
    if matched.students != usual.students:
        return False
    own, other = builder.job(matched), builder.job(usual)
    return (own.settings, own.augmentation) == (other.settings, other.augmentation)


def loses(student: Mapping[str, float], baseline: Mapping[str, float], metric: str) -> bool:
    """By their figures on validation."""
    return student[f"val_{metric}"] < baseline[f"val_{metric}"]
