from types import SimpleNamespace

import pytest

from stillroom import StillroomError
from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.config.text import parse_yaml
from stillroom.core.registry import KINDS, Registry
from stillroom.plugin import hookimpl

PLUGIN = """
from stillroom.plugin import hookimpl
@hookimpl
def stillroom_recipes():
    return {{{!r}: {{"base": "dkd"}}}}
"""


def test_a_broken_plugin_is_named_and_the_rest_load(tmp_path, caplog):
    (tmp_path / "broken.py").write_text("import not_there")
    (tmp_path / "good.py").write_text(PLUGIN.format("mine"))
    registry = Registry([tmp_path / "broken.py", tmp_path / "good.py"])
    assert "dkd" in load_recipe("mine", registry).students["student"].sources
    assert "not_there" in registry.failures[str(tmp_path / "broken.py")]
    with pytest.raises(StillroomError, match=r"broken\.py failed to load"):
        load_recipe("absent", registry)


def test_a_users_plugin_wins_every_built_in_name(registry):
    mine = object()
    offers = {kind: dict.fromkeys(registry.table(kind), mine) for kind in KINDS}
    hooks = {f"stillroom_{kind}": hookimpl(lambda offer=offer: offer) for kind, offer in offers.items()}
    found = Registry([SimpleNamespace(**hooks)])
    assert "hinton" in offers["knowledge"]
    assert {kind: found.table(kind) for kind in KINDS} == offers


@pytest.mark.parametrize("name", ["mine", "hinton"])
def test_two_plugins_with_one_name_are_an_error(name, tmp_path):
    for file in ("first.py", "twin.py"):
        (tmp_path / file).write_text(PLUGIN.format(name))
    with pytest.raises(StillroomError, match=rf'"{name}" is registered by both .*twin\.py and .*first\.py'):
        Registry([tmp_path / "first.py", tmp_path / "twin.py"])


def test_every_recipe_survives_its_own_yaml(registry):
    for name in registry.table("recipes"):
        recipe = load_recipe(name, registry)
        assert load_recipe(parse_yaml(recipe.to_yaml(), name), registry) == recipe


@pytest.mark.parametrize(
    ("recipe", "message"),
    [
        ({"version": 99, "sources": {"hinton": 1}}, "Upgrade Stillroom"),
        ({"sources": {"hinton": 0}}, "no source with a weight"),
        ({"base": "hinton", "aggregator": "fc"}, "two or more students"),
        ({"base": "hinton", "phases": [{"sources": ["hintn"]}]}, 'Did you mean "hinton"'),
    ],
)
def test_a_bad_recipe_is_explained(recipe, message, registry):
    with pytest.raises(StillroomError, match=message):
        load_recipe(recipe, registry)
