"""The mistakes in the settings that show without reading an image or building a network."""

from collections.abc import Collection

from stillroom.core.compute.runtime import Runtime
from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.config.settings import Settings
from stillroom.core.contracts.options import validate
from stillroom.core.errors import StillroomError
from stillroom.core.export.targets import exporters_for
from stillroom.core.models.architecture import architecture
from stillroom.core.models.loaders.inference_files import PROGRAM
from stillroom.core.registry import Registry
from stillroom.core.teacher.encoders import is_published


def check_names(settings: Settings, registry: Registry, built: Collection[int | str] = ()) -> None:
    """`built` has `student` and the places of the teachers, where they are modules already."""
    strategy = registry.get("search", settings.search.strategy, "search.strategy")
    validate(strategy.Options, settings.search.options, "search.options")
    for role, model in [*(("student", each) for each in settings.students), *enumerate(settings.teachers)]:
        where = "student" if role == "student" else "teacher"
        if model.weights and not model.weights.exists():
            raise StillroomError(f"{where}.weights: there is no file {model.weights}.")
        name = architecture(model)[0].model
        if role not in built and name != PROGRAM and not (where == "teacher" and is_published(name, registry)):
            registry.factory(name, where)
    recipe = settings.recipe and load_recipe(settings.recipe, registry)
    if recipe and recipe.needs_teacher(registry) and not settings.teachers:
        raise StillroomError(
            f'recipe: "{recipe.name}" needs a teacher, and there is none. Give one, or set `recipe` to '
            "null or to one that needs none, such as label-smoothing."
        )
    exporters_for(settings.export.targets, registry, "export.targets")
    Runtime.choose(settings.runtime)
