import json
from types import SimpleNamespace

import pytest
from workshop import ROOT

from stillroom import StillroomError
from stillroom.core.config.recipe_files import load_recipe
from stillroom.core.config.text import parse_yaml
from stillroom.core.registry import Registry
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


def test_a_plugin_keeps_a_name_that_was_free_in_the_first_release(tmp_path, logged):
    (tmp_path / "mine.py").write_text(PLUGIN.format("byot"))
    assert "dkd" in load_recipe("byot", Registry([tmp_path / "mine.py"])).students["student"].sources
    assert "mine.py" in logged[0]


def test_no_name_that_was_free_in_the_first_release_is_refused(registry):
    taken = json.loads((ROOT / "tests/stored/v1/names.json").read_text())
    mine = object()
    offers = {kind: dict.fromkeys(set(registry.table(kind)) - set(names), mine) for kind, names in taken.items()}
    hooks = {f"stillroom_{kind}": hookimpl(lambda offer=offer: offer) for kind, offer in offers.items()}
    found = Registry([SimpleNamespace(**hooks)])
    assert "smp:" in offers["models"]
    assert all(found.table(kind)[name] is mine for kind, offer in offers.items() for name in offer)


def test_a_repeated_name_is_an_error(tmp_path):
    (tmp_path / "twin.py").write_text(PLUGIN.format("hinton"))
    with pytest.raises(StillroomError, match=r'"hinton" is registered by both .*twin\.py'):
        Registry([tmp_path / "twin.py"])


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
