"""A user's way: install outside the checkout, start a project, and share its results."""

import json
import sys
import sysconfig
import tomllib
import zipfile

import pytest
from manual import blocks, snippet
from PIL import Image
from workshop import CLASSES, ROOT, TINY, copy_checkout, environment, picture, shell, write_photos

from stillroom.core.config.text import parse_yaml, read_mapping
from stillroom.core.contracts.options import merge
from stillroom.core.files import dump_yaml

pytestmark = pytest.mark.xdist_group("install")
OFFLINE = {"PIP_NO_DEPS": 1, "PIP_NO_BUILD_ISOLATION": 0, "PIP_NO_INDEX": 1, "PIP_IGNORE_INSTALLED": 1}


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    return copy_checkout(tmp_path_factory.mktemp("source") / "stillroom")


@pytest.fixture(scope="module")
def wheel(checkout):
    shell("python -m pip wheel --wheel-dir ../wheels .", checkout, **OFFLINE)
    return next(checkout.parent.glob("wheels/*.whl"))


@pytest.fixture
def user(tmp_path):
    """Runs commands in a new environment that borrows this one's libraries, but not its Stillroom."""
    shell(f"'{sys.executable}' -m venv --without-pip env", tmp_path)
    next(tmp_path.glob("env/lib/*/site-packages")).joinpath("libraries.pth").write_text(sysconfig.get_path("purelib"))
    path = f"{tmp_path}/env/bin:{environment()['PATH']}"
    return lambda command, folder=tmp_path: shell(
        f'pip() {{ python -m pip "$@"; }}\n{command}', folder, PATH=path, **OFFLINE
    )


def test_every_folder_is_a_listed_package():
    marks = [path for name in ("core", "plugins", "flows", "stillroom") for path in (ROOT / name).rglob("__init__.py")]
    folders = {".".join(path.parent.relative_to(ROOT).parts) for path in marks}
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]["packages"]
    assert set(listed) == {name if name.startswith("stillroom") else f"stillroom.{name}" for name in folders}


def test_the_wheel_holds_every_source_file_under_one_name(wheel):
    expected = {
        f"stillroom/{path.relative_to(ROOT).as_posix().removeprefix('stillroom/')}"
        for name in ("core", "plugins", "flows", "stillroom")
        for path in (ROOT / name).rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    assert {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name} == expected


def test_from_a_git_url(checkout, user, tmp_path):
    user(f"pip install git+{checkout.as_uri()}")
    assert str(tmp_path / "env") in user("python -c 'import stillroom.core as c; print(c.__file__)'")
    assert "modreduce" in json.loads(user("stillroom plugins --json"))["recipes"]


def test_a_project_from_a_wheel_with_a_third_party_plugin(checkout, wheel, user, tmp_path):
    user(f"pip install '{wheel}'")
    user(snippet("pip install ./examples/plugin"), checkout)
    write_photos(tmp_path / "photos")
    project = tmp_path / "project"
    (project / "core").mkdir(parents=True)
    (project / "core/__init__.py").write_text("raise ImportError('This is not the core of Stillroom.')")
    start, *rest = snippet("stillroom init project").splitlines()
    user(start)
    (example,) = [parse_yaml(text, page) for page, text in blocks("yaml") if "rate-sweep" in text]
    changes = merge({key: TINY[key] for key in ("train", "runtime")}, example)
    (project / "params.yaml").write_text(dump_yaml(merge(read_mapping(project / "params.yaml"), changes)))
    guesses = [line.split(",") for line in user("\n".join(rest)).splitlines() if ".png," in line]
    assert sum(path.split("/")[-2] == name for path, name, _ in guesses) > 18 * len(CLASSES)
    assert "median" in (project / "artifacts/search/recipe.yaml").read_text()
    assert json.loads(user("dvc status --json", project)) == {}

    user("git add -A && git commit -qm trained\n" + snippet("dvc push"), project)
    user("git commit -qam remote && git clone -q . ../clone", project)
    assert "Running stage" not in user("dvc pull && dvc repro", tmp_path / "clone")
    student = "artifacts/export/model.onnx"
    assert (tmp_path / "clone" / student).read_bytes() == (project / student).read_bytes()

    Image.fromarray(picture(2, 99)).save(tmp_path / "photos/red/00.png")
    assert "data: done" in user("dvc repro data", project)
    assert json.loads(user("dvc status --json", project)).keys() >= {"evaluate"}
