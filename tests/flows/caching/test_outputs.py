"""Output folders are replaced, and users' files in them are not."""

import pytest

from stillroom import StillroomError
from stillroom.flows.caching.cleaning import prune
from stillroom.flows.caching.outputs import publish


def folder_of(path, *names):
    for name in names:
        (path / name).parent.mkdir(parents=True, exist_ok=True)
        (path / name).write_text(f"{path.name} {name}")
    return path


def contents(path):
    return {file.relative_to(path).as_posix(): file.read_text() for file in path.rglob("*") if file.is_file()}


def test_files_of_any_name_are_replaced_once_they_were_published(tmp_path):
    first, second = folder_of(tmp_path / "first", "a.xyz", "deep/b.xyz"), folder_of(tmp_path / "second", "c.xyz")
    publish(first, out := tmp_path / "out/search", tmp_path / "state")
    folder_of(out, ".gitignore")
    folder_of(out.parent, ".partial-0123abcd-search/a.xyz")
    publish(second, out, tmp_path / "state")
    assert contents(out.parent) == {"search/c.xyz": "second c.xyz", "search/.gitignore": "search .gitignore"}


@pytest.mark.parametrize("name", ["notes.txt", "backup/model.json", "table.csv", "link"])
def test_a_users_file_stays_even_if_another_output_has_its_name(name, tmp_path):
    state, out = tmp_path / "state", tmp_path / "out/student"
    publish(folder_of(tmp_path / "other", "table.csv"), tmp_path / "out/compare", state)
    publish(folder_of(tmp_path / "first", "model.json"), out, state)
    (out / name).symlink_to(tmp_path / "other") if name == "link" else folder_of(out, name)
    with pytest.raises(StillroomError, match=name):
        publish(folder_of(tmp_path / "second", "model.json"), out, state)
    assert (out / name).exists()
    assert (out / "model.json").read_text() == "first model.json"


def test_a_file_in_the_folders_place_stays(tmp_path):
    folder_of(tmp_path, "data")
    with pytest.raises(StillroomError, match="a file named data"):
        publish(folder_of(tmp_path / "first", "summary.json"), tmp_path / "data", tmp_path / "state")


def test_what_the_first_release_wrote_is_replaced_even_after_a_clean(tmp_path):
    state, out = tmp_path / "state", tmp_path / "out"
    folder_of(state / "cache" / ("a" * 32), "digest.json", "files/recipe.yaml", "files/start/state.pt")
    folder_of(state / "cache" / ("b" * 32), "digest.json", "files/export/model.pt2")
    folder_of(out, "search/recipe.yaml", "search/start/state.pt", "export/model.pt2")
    prune(state, [])
    assert not list(state.glob("cache/*/files"))
    publish(folder_of(tmp_path / "new", "recipe.yaml"), out / "search", state)
    publish(folder_of(tmp_path / "newer", "model.onnx"), out / "export", state)
    assert set(contents(out)) == {"search/recipe.yaml", "export/model.onnx"}
