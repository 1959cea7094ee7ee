"""Output folders are replaced, and no file that the user wrote or changed in them is lost."""

import itertools
import os
import shutil
from pathlib import Path

import pytest

from stillroom import StillroomError
from stillroom.core.export.written_files import RECORD
from stillroom.core.files import write_json
from stillroom.flows.caching.outputs import publish


def folder_of(path, *names):
    for name in names:
        (path / name).parent.mkdir(parents=True, exist_ok=True)
        (path / name).write_text(f"{path.name} {name}")
    return path


def contents(path):
    files = (file for file in path.rglob("*") if file.is_file() and file.name != RECORD)
    return {file.relative_to(path).as_posix(): file.read_text() for file in files}


@pytest.fixture
def state(tmp_path):
    return tmp_path / "state"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out/search"


def test_files_of_any_name_are_replaced_once_they_were_published(tmp_path, out, state):
    first, second = folder_of(tmp_path / "first", "a.xyz", "deep/b.xyz"), folder_of(tmp_path / "second", "c.xyz")
    publish(first, out, state)
    folder_of(out, ".gitignore", "deep/.DS_Store", ".partial-0123abcd-new/a.xyz")
    publish(second, out, state)
    assert contents(out.parent) == {"search/c.xyz": "second c.xyz", "search/.gitignore": "search .gitignore"}
    assert not (out / "deep").exists()


@pytest.mark.parametrize("name", ["notes.txt", "backup/model.json", "deep/mine.txt", "link"])
def test_a_users_file_stays_and_stops_nothing(name, tmp_path, out, state):
    publish(first := folder_of(tmp_path / "first", "model.json", "deep/old.txt"), out, state)
    (out / name).symlink_to(first) if name == "link" else folder_of(out, name)
    publish(folder_of(tmp_path / "second", "model.json"), out, state)
    assert ((out / name).exists(), (out / "deep/old.txt").exists(), len(contents(first))) == (True, False, 2)
    assert (out / "model.json").read_text() == "second model.json"


@pytest.mark.parametrize("name", ["table.csv", "table.csv/inside.txt", "deep"])
def test_a_users_file_that_is_in_the_way_stops_the_run_before_anything_changes(name, tmp_path, out, state):
    publish(folder_of(tmp_path / "first", "model.json"), out, state)
    before = contents(folder_of(out, name).parent)
    with pytest.raises(StillroomError, match=f"no record of writing .*{Path(name).parts[0]}"):
        publish(folder_of(tmp_path / "second", "model.json", "table.csv", "deep/b.xyz"), out, state)
    assert contents(out.parent) == before


def test_a_file_in_the_folders_place_stays(tmp_path, state):
    folder_of(tmp_path, "data")
    with pytest.raises(StillroomError, match=r"no record of writing .*data"):
        publish(folder_of(tmp_path / "first", "summary.json"), tmp_path / "data", state)


def test_a_changed_or_deleted_output_is_restored_and_every_change_is_kept(tmp_path, out, state):
    publish(first := folder_of(tmp_path / "first", "a.txt", "b.txt", "deep/c.txt"), out, state)
    (out / "a.txt").write_text("edited")
    (out / "b.txt").unlink()
    publish(first, out, state)
    assert contents(out) == contents(first)
    (out / "a.txt").write_text("edited again")
    (out / "deep/c.txt").write_text("edited too")
    publish(second := folder_of(tmp_path / "second", "a.txt"), out, state)
    assert contents(out) == contents(second)
    kept = {"1/a.txt": "edited", "2/a.txt": "edited again", "2/deep/c.txt": "edited too"}
    assert contents(out.with_name("search.kept")) == kept


def test_another_runs_folder_is_replaced_in_a_clone_that_has_no_state(tmp_path, out, state):
    publish(folder_of(tmp_path / "theirs", "recipe.yaml", "start/any.pt"), tmp_path / "remote", tmp_path / "other")
    shutil.copytree(tmp_path / "remote", out)
    publish(folder_of(tmp_path / "ours", "recipe.yaml"), out, state)
    assert contents(out.parent) == {"search/recipe.yaml": "ours recipe.yaml"}


def test_a_file_that_dvc_restored_without_the_record_is_known_by_the_cache(tmp_path, state):
    steps = [folder_of(state / f"cache/{key}/files", "evaluation/metrics.json") / "evaluation" for key in "ab"]
    (steps[1] / "metrics.json").write_text("later")
    publish(steps[1], out := tmp_path / "out/evaluation", state)
    shutil.copy(steps[0] / "metrics.json", out)
    publish(steps[1], out, state)
    assert contents(out.parent) == {"evaluation/metrics.json": "later"}


def test_an_earlier_releases_outputs_are_replaced_and_its_filled_in_sample_stays(tmp_path, state):
    step = folder_of(state / "cache/a/files", "evaluation/sample.csv", "evaluation/report.html", "evaluation/gone.csv")
    out = shutil.copytree(step / "evaluation", tmp_path / "out/evaluation")
    write_json(state / "outputs.json", {"version": 1, "outputs": {"evaluation": [*contents(out)]}, "earlier": []})
    (out / "sample.csv").write_text("labels")
    for name in ("new", "newer"):
        publish(folder_of(tmp_path / name, "report.html"), out, state)
        assert contents(out.parent) == {
            "evaluation/report.html": f"{name} report.html",
            "evaluation/sample.csv": "labels",
        }


def test_what_dvc_pulled_of_an_earlier_release_is_not_read_by_a_later_stage(tmp_path, out, state):
    folder_of(out, "recipe.yaml", "start/state.pt", "notes.txt")
    publish(folder_of(tmp_path / "new", "recipe.yaml"), out, state)
    assert contents(out) == {"recipe.yaml": "new recipe.yaml", "notes.txt": "search notes.txt"}
    assert set(contents(out.with_name("search.kept"))) == {"1/recipe.yaml", "1/start/state.pt"}


@pytest.mark.parametrize("record", ["", "[]", '{"version": 1, "files": {"../mine.txt": null, "a.txt": null}}'])
def test_a_damaged_record_stops_nothing_and_reaches_nothing_outside(record, tmp_path, out, state):
    publish(first := folder_of(tmp_path / "first", "a.txt"), out, state)
    (out / RECORD).write_text(record)
    folder_of(out.parent, "mine.txt")
    publish(first, out, state)
    assert contents(out.parent) == {"search/a.txt": "first a.txt", "mine.txt": "out mine.txt"}


class Killed(BaseException):
    pass


def test_a_kill_at_any_moment_mixes_no_runs_and_loses_nothing(tmp_path, state, monkeypatch):
    first = folder_of(tmp_path / "first", "a.txt", "b.txt", "deep/c.txt")
    second, third = folder_of(tmp_path / "second", "a.txt", "b.txt", "d.txt"), folder_of(tmp_path / "third", "a.txt")

    def until(moment, calls, real):
        def call(*arguments, **named):
            if next(calls) >= moment:  # A killed process tidies nothing up either.
                raise Killed
            return real(*arguments, **named)

        return call

    for moment in itertools.count():
        publish(first, out := tmp_path / str(moment) / "search", state)
        (out / "b.txt").write_text("edited")
        with monkeypatch.context() as patch:
            calls = itertools.count()
            for name in ("rename", "replace", "unlink", "rmdir"):
                patch.setattr(os, name, until(moment, calls, getattr(os, name)))
            try:
                publish(second, out, state)
                break
            except Killed:
                pass
        runs = {text.split()[0] for name, text in contents(out).items() if not name.startswith(".partial")}
        assert not {"first", "second"} <= runs
        publish(third, out, state)
        assert contents(out) == contents(third)
        assert list(contents(out.with_name("search.kept")).values()) == ["edited"]
    assert moment > 10
