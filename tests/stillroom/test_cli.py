import json

import pytest
from workshop import shell, write_project

from stillroom._cli import main
from stillroom.core.config.text import read_mapping
from stillroom.flows.caching.dvc_file import sync_dependencies
from stillroom.flows.project import Project


def test_help_loads_no_heavy_library(tmp_path):
    imported = shell("python -X importtime -m stillroom --help", tmp_path)
    assert "predict" in imported
    assert [name for name in ("torch", "mlflow", "prefect", "numpy") if f" {name}\n" in imported] == []


def test_plugins(here, capsys):
    main(["plugins", "--json"])
    listed = json.loads(capsys.readouterr().out)
    assert list(listed) == ["knowledge", "aggregators", "search", "models", "datasets", "recipes"]
    assert set(listed["search"]) == {"none", "portfolio", "random", "kd-zero", "mrs", "auto"}
    assert set(listed["aggregators"]) == {"weighted-average", "one", "fc", "pcl", "mutual"}


def test_layers(here, capsys):
    main(["layers", "vgg8", "--option", "width=0.25"])
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["map", "block1", "32x16x16"] in rows
    assert rows[-1] == ["classifier", "classifier", "100"]


def test_check_estimates_and_writes_no_outputs(here, capsys):
    write_project(here)
    main(["check"])
    printed = capsys.readouterr().out
    assert all(words in printed for words in ("42 train", "3 classes", "time: about", "memory: about", "Ready"))
    assert not (here / "artifacts").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("stage distil", 'Did you mean "distill"'),
        ("stage evaluate", "stillroom stage search"),
        ("check -p absent.yaml", "absent.yaml"),
        ("check -s epochs", "key.path=value"),
        ("check -s student.taps.maps=[stge1]", 'Did you mean "stage1"'),
        ("check -s teacher=null -s recipe=dkd", "needs a teacher"),
        ("stage data --out params.yaml", "not a folder"),
        ("predict photos photos", "no model.json"),
        ("compare", "at least one recipe"),
        ("schedule --cron sometimes", "not a cron expression"),
        ("init .", "exists already"),
        ("ui", "no runs"),
    ],
)
def test_a_mistake_exits_with_2_and_a_message(arguments, message, here, capsys):
    write_project(here)
    with pytest.raises(SystemExit) as stopped:
        main(arguments.split())
    assert stopped.value.code == 2
    assert message in capsys.readouterr().err


def test_dvc_yaml_follows_the_files_that_the_settings_name(here):
    main(["init", "."])
    write_project(here, recipe="mine.yaml")
    (here / "mine.yaml").write_text("base: dkd")

    def deps(*overrides):
        sync_dependencies(Project.open(None, overrides), here / "dvc.yaml")
        return {name: stage.get("deps", []) for name, stage in read_mapping(here / "dvc.yaml")["stages"].items()}

    assert (deps()["data"], deps()["search"][-1]) == (["photos"], "mine.yaml")
    assert deps("data.source=mnist5k")["data"] == []


def test_a_signal_that_lands_in_a_finaliser_still_stops_the_run(tmp_path):
    program = """
import signal, time
from stillroom import _cli
class Dying:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)
@_cli.app.command
def wait():
    Dying()
    time.sleep(20)
_cli.main(["wait"])
"""
    assert "Stopped." in shell('python -c "$PROGRAM"', tmp_path, status=130, PROGRAM=program)
