"""`make demo` and DVC's own commands, in a copy of the checkout and in a project of the first release."""

import json
import re
import shutil
import sys
from pathlib import Path

import pytest
from manual import snippet
from workshop import ROOT, TINY, copy_checkout, shell, tracked_runs, write_photos

from stillroom._cli import main
from stillroom.core.config.text import read_mapping
from stillroom.core.contracts.options import merge
from stillroom.core.files import dump_yaml
from stillroom.core.fingerprints import code_files
from stillroom.core.pipeline import STAGES
from stillroom.flows.executor import CachingExecutor
from stillroom.flows.project import Project

TEMPLATE = ROOT / "stillroom/_cli/dvc.template.yaml"


def stages_run(output):
    return set(re.findall(r"Running stage '(\w+)'", output))


@pytest.mark.xdist_group("checkout")
def test_the_demo_and_what_reruns(tmp_path):
    folder = copy_checkout(tmp_path / "checkout")
    # The copy's code must be the code that runs.
    shutil.copytree(folder / "stillroom", tmp_path / "tree/stillroom")
    for name in ("core", "plugins", "flows"):
        (tmp_path / "tree/stillroom" / name).symlink_to(folder / name)
    short = {"data": {"per_class": 20}, "train": {"epochs": 1}, "teacher": {"train": {"epochs": 1}}}
    short |= {"recipe": "hinton", "search": {"strategy": "portfolio", "budget": 0.5}}
    (folder / "params.yaml").write_text(dump_yaml(merge(read_mapping(folder / "params.yaml"), short)))

    def run(command):
        return shell(command, folder, PYTHONPATH=tmp_path / "tree")

    installed = f'make() {{ command make --old-file .venv/installed BIN="{Path(sys.executable).parent}" "$@"; }}\n'
    # `make test` is this very suite, so it gets only a dry run.
    output = run(installed + snippet("make demo").replace("make test", "make --dry-run test"))
    assert stages_run(output) == set(STAGES)
    assert "pytest" in output
    _, runs = tracked_runs(folder)
    (parent,) = [run for run in runs if "mlflow.parentRunId" not in run.data.tags]
    assert set(STAGES) < {run.info.run_name for run in runs}
    assert "student.top1" in parent.data.metrics

    assert "up to date" in run("git add -A && git commit -qm run && dvc repro")
    (folder / "artifacts/export/model.onnx").unlink()
    assert "evaluate: cached" in run("dvc repro")
    assert (folder / "artifacts/export/model.onnx").is_file()

    output = run(snippet("dvc exp run"))
    assert stages_run(output) == {"plan", "search", "distill", "evaluate"}
    assert "student.latency_ms" in output
    assert "val_loss" in (folder / "dvc_plots/index.html").read_text()

    with (folder / "plugins/knowledge/hinton.py").open("a") as file:
        file.write("# Edited.\n")
    assert set(json.loads(run("dvc status --json"))) == {"plan", "search", "distill", "evaluate"}
    output = run("git checkout params.yaml && dvc repro --single-item plan search")
    assert re.search(r"trial \d+: hinton: done", output)
    assert re.search(r"trial \d+: logit-standardization: cached", output)


@pytest.mark.xdist_group("released")
def test_a_released_project_runs_updates_its_dvc_file_and_runs_experiments_in_a_copy(tmp_path):
    folder = shutil.copytree(ROOT / "tests/stored/v1/project", tmp_path / "project")
    write_photos(tmp_path / "photos")
    changes = merge(TINY, {"data": {"source": "../photos"}})
    (folder / "params.yaml").write_text(dump_yaml(merge(read_mapping(folder / "params.yaml"), changes)))
    (folder / ".gitignore").write_text("/artifacts/\n")
    assert stages_run(shell("git init -q && dvc init -q && dvc repro", folder)) == set(STAGES) - {"plan"}
    assert (folder / "artifacts/export/model.onnx").is_file()

    stages = read_mapping(folder / "dvc.yaml")["stages"]
    assert set(stages["data"]["deps"]) == {"remote://stillroom-parent/photos", "labels", "reviewed.csv"}
    for name, usual in read_mapping(TEMPLATE)["stages"].items():
        for kind in ("params", "outs"):
            assert [each for each in usual[kind] if each not in stages[name][kind]] == []
    output = shell("git add -A && git commit -qm run && dvc exp run --temp -S ++data.split_seed=7 data", folder)
    assert "data: done" in output
    assert "7" in [run.data.params.get("split_seed") for run in tracked_runs(folder)[1]]


def test_the_manuals_experiments_start_on_what_init_wrote(here):
    main(["init", "."])
    assert "`-S ++train.lr=0.01`" in (ROOT / "docs/pipeline.md").read_text("utf-8")
    command = snippet("dvc exp run").splitlines()[0] + " -S ++train.lr=0.01"
    shell(f"git add -A && git commit -qm new && {command} --dry data", here)  # DVC refuses a key that is not there.
    settings = Project.open(None, re.findall(r"-S \+*(\S+)", command)).settings
    assert (settings.recipe, settings.search.strategy, settings.train.lr) == ("dkd", "none", 0.01)


@pytest.mark.parametrize("stage", STAGES)
def test_a_stage_depends_on_all_the_code_that_it_can_run(stage, registry):
    kinds = {"data": ["datasets"], "teacher": ["models"], "baseline": ["models"]}
    tables = kinds.get(stage, ["models", "knowledge", "aggregators"] + ["search"] * (stage in ("plan", "search")))
    files = code_files(
        STAGES[stage], CachingExecutor, *(value for table in tables for value in registry.table(table).values())
    )
    deps = [ROOT / dep for dep in read_mapping(ROOT / "dvc.yaml")["stages"][stage]["deps"]]
    assert len(files) > 10
    assert [file for file in files if not any(map(file.is_relative_to, deps))] == []


def test_the_checkouts_pipeline_is_the_one_that_init_writes():
    own = read_mapping(ROOT / "dvc.yaml")
    for stage in own["stages"].values():
        if not (deps := [dep for dep in stage.pop("deps") if dep.startswith("artifacts/")]):
            continue
        stage["deps"] = deps
    assert own == read_mapping(TEMPLATE)
