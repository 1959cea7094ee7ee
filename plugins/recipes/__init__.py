"""The built-in recipes: every YAML file in this folder, by its name."""

from pathlib import Path

from stillroom.core.contracts.hooks import hookimpl


@hookimpl
def stillroom_recipes() -> dict[str, Path]:
    return {path.stem: path for path in Path(__file__).parent.glob("*.yaml")}
