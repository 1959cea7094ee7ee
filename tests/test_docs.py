"""Every code block of the manual runs. The slow shell blocks run in the tests that ask for them by `snippet`."""

import re
import runpy

import pytest
import torch
import torchvision
from manual import PAGES, blocks, snippet
from workshop import ROOT, run_here, shell, write_photos, write_project

from stillroom.core.config.text import parse_yaml
from stillroom.core.files import dump_yaml

YAML = [(page, text) for page, text in blocks("yaml") if "rate-sweep" not in text]  # That one: test_install.py.


def test_no_block_is_left_out():
    tests = "".join(path.read_text("utf-8") for path in ROOT.glob("tests/**/test_*.py"))
    asked_for = {snippet(words) for words in re.findall(r"""snippet\(["'](.+?)["']\)""", tests)}
    assert asked_for == {text for _, text in blocks("sh")}
    fences = sum(page.read_text("utf-8").count("```") for page in PAGES)
    assert fences == 2 * sum(len(blocks(language)) for language in ("sh", "yaml", "python", "text"))


@pytest.mark.parametrize(("page", "text"), YAML, ids=[page for page, _ in YAML])
def test_yaml(page, text, here):
    write_project(here)
    values = parse_yaml(text, page)
    if text.startswith("# recipe.yaml"):
        values = {"recipe": values}
    if "resnet18.pth" in text:
        torch.save(torchvision.models.resnet18().state_dict(), "resnet18.pth")
        values["teacher"]["size"] = 32  # Or it would be tried at sizes up to 224.
    (here / "params.yaml").write_text(dump_yaml(values))
    short = ["data.source=photos", "train.epochs=1", "search.strategy=none", "runtime.precision=fp32"]
    run_here(*short, stages=["data", "teacher", "search", "distill"])
    assert (here / "artifacts/student/model.safetensors").is_file()


@pytest.mark.filterwarnings("ignore:The teacher has an accuracy")
@pytest.mark.parametrize(("page", "text"), blocks("python"), ids=[page for page, _ in blocks("python")])
def test_python(page, text, here):
    write_photos(here / "photos")
    (here / "snippet.py").write_text(text)
    assert {"result", "Margin"} & runpy.run_path("snippet.py", run_name="__main__").keys()


def test_layers(tmp_path):
    assert "512x2x2" in shell(snippet("stillroom layers"), tmp_path)


def test_the_generated_pages_are_current():
    assert runpy.run_path(str(ROOT / "docs/make_settings.py"))["page"]() == (ROOT / "docs/settings.md").read_text()
    tables = runpy.run_path(str(ROOT / "benchmarks/results.py"))
    for page in tables["PAGES"]:
        assert tables["filled"](page.read_text("utf-8")) == page.read_text("utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall("^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
