"""A real Prefect server, a real Dask cluster and real signals, all on loopback."""

import json
import os
import signal
import socket
from datetime import UTC, datetime

import encoders
import psutil
import pytest
import torch
from manual import snippet
from safetensors.torch import load_file
from workshop import (
    background,
    fetch,
    free_port,
    give_mlflow_database,
    run_here,
    shell,
    tracked_runs,
    wait_for,
    write_photos,
    write_project,
)

from stillroom import StillroomError
from stillroom.core.files import read_json
from stillroom.core.pipeline import STAGES
from stillroom.flows.pipeline import run_project
from stillroom.flows.project import Project

TRAINING = tuple(STAGES)[:-1]


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("server"), free_port()
    command = f"prefect server start --host 127.0.0.1 --port {port} --no-ui"
    with background(command, folder, PREFECT_HOME=folder, PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS=2):
        wait_for(lambda: fetch(f"http://127.0.0.1:{port}/api/health"))
        yield f"http://127.0.0.1:{port}/api"


def listed(api, what, **query):
    return json.loads(fetch(f"{api}/{what}/filter", json.dumps(query).encode()))


@pytest.mark.xdist_group("servers")
def test_a_schedule_runs_hits_the_cache_and_retrains_on_new_images(api, tmp_path):
    give_mlflow_database(write_project(tmp_path))

    def states_of(run):
        def ended():
            return json.loads(fetch(f"{api}/flow_runs/{run['id']}"))["state_type"] in ("COMPLETED", "FAILED", "CRASHED")

        def tasks():
            found = listed(api, "task_runs", flow_runs={"id": {"any_": [run["id"]]}})
            return len(found) == len(STAGES) and {task["state_type"] for task in found} == {"COMPLETED"} and found

        wait_for(ended)
        return {task["state_name"] for task in wait_for(tasks, 90)}

    def bring_forward():
        """The next run that the schedule made, moved to now."""
        (run, *_) = wait_for(lambda: listed(api, "flow_runs", flow_runs={"state": {"type": {"any_": ["SCHEDULED"]}}}))
        state = {"type": "SCHEDULED", "state_details": {"scheduled_time": "2020-01-01T00:00:00Z"}}
        fetch(f"{api}/flow_runs/{run['id']}/set_state", json.dumps({"state": state, "force": True}).encode())
        assert run["auto_scheduled"]
        assert datetime.fromisoformat(run["expected_start_time"]).astimezone(UTC).hour == 18  # 03:00 in Tokyo.
        return run

    variables = {"PREFECT_API_URL": api, "PREFECT_RUNNER_POLL_FREQUENCY": 1, "TZ": "Asia/Tokyo"}
    with background(snippet("stillroom schedule"), tmp_path, **variables):
        assert states_of(bring_forward()) == {"Completed"}
        assert states_of(bring_forward()) == {"Cached"}
        write_photos(tmp_path / "photos", numbers=range(20, 25))
        assert "Completed" in states_of(bring_forward())
    assert sum(read_json(tmp_path / "artifacts/data/summary.json")["images"].values()) == 75


@pytest.mark.xdist_group("servers")
def test_a_cluster_gives_the_serial_result_though_a_worker_is_killed(api, tmp_path, monkeypatch):
    serial, spread = (write_project(tmp_path / name, train={"epochs": 20}) for name in ("serial", "spread"))
    monkeypatch.chdir(serial)
    run_here("recipe=dkd", stages=TRAINING, tracked=False)
    give_mlflow_database(spread)
    address = f"127.0.0.1:{free_port()}"
    scheduler, workers, compare = (
        snippet("dask scheduler").replace("127.0.0.1:8786", address).replace(" &", "").splitlines()
    )
    quiet = "--no-dashboard --dashboard-address 127.0.0.1:0"
    with (
        background(f"{scheduler} {quiet}", spread),
        background(f"{workers} {quiet}", spread) as nanny,
        background(compare, spread, PREFECT_API_URL=api) as command,
    ):
        wait_for(lambda: list(spread.glob(".stillroom/cache/*/scratch/checkpoint.pt")))
        for worker in psutil.Process(nanny.pid).children():
            if "spawn_main" in " ".join(worker.cmdline()):
                worker.kill()
        assert command.wait(1000) == 0, (spread / "background.log").read_text()
    assert "Restarting worker" in (spread / "background.log").read_text()
    weights = {path.read_bytes() for path in spread.glob(".stillroom/cache/*/files/model.safetensors")}
    assert {(serial / f"artifacts/{name}/model.safetensors").read_bytes() for name in ("baseline", "student")} < weights
    rows = read_json(spread / "artifacts/compare/comparison.json")["rows"]
    assert [(row["recipe"], row["seeds"]) for row in rows] == [("alone", 2), ("hinton", 2), ("dkd", 2)]
    assert "dkd" in (spread / "artifacts/compare/plot.svg").read_text()
    assert "dkd, seed 1" in [run.info.run_name for run in tracked_runs(spread)[1]]


@pytest.mark.xdist_group("servers")
def test_two_workers_store_the_same_teacher_outputs_as_one_process(api, tmp_path, monkeypatch):
    changes = {"teacher": {"model": "auto", "options": None}, "plugins": [encoders.__file__]}
    serial, spread = (write_project(tmp_path / name, **changes) for name in ("serial", "spread"))
    for folder, stages in ((serial, ["data", "teacher"]), (spread, ["data"])):
        monkeypatch.chdir(folder)
        run_here(stages=stages, tracked=False)
    give_mlflow_database(spread)
    address, quiet = f"127.0.0.1:{free_port()}", "--no-dashboard --dashboard-address 127.0.0.1:0"
    scheduler, workers, _ = snippet("dask scheduler").replace("127.0.0.1:8786", address).replace(" &", "").splitlines()
    with background(f"{scheduler} {quiet}", spread), background(f"{workers} {quiet}", spread):
        said = shell(f"stillroom stage teacher -s runtime.scheduler=tcp://{address}", spread, PREFECT_API_URL=api)
    assert said.count("teacher outputs: done") == 2
    assert "running on" not in said
    outputs = "artifacts/teacher/models/0/outputs.safetensors"
    assert (serial / outputs).read_bytes() == (spread / outputs).read_bytes()


@pytest.fixture
def dead_end_proxy():
    """The variables that name a proxy which never answers. Nothing may have called on it by the end."""
    with socket.create_server(("127.0.0.1", 0)) as proxy:
        address = f"http://127.0.0.1:{proxy.getsockname()[1]}"
        yield {"http_proxy": address, "HTTP_PROXY": address, "no_proxy": "", "NO_PROXY": ""}
        proxy.setblocking(False)
        with pytest.raises(BlockingIOError):
            proxy.accept()


@pytest.mark.xdist_group("signals")
def test_killed_runs_behind_a_proxy_go_on_and_end_as_an_unbroken_one(tmp_path, monkeypatch, dead_end_proxy):
    changes = {"train": {"epochs": 12}, "search": {"strategy": "portfolio"}, "recipe": "modreduce"}
    whole, broken = (write_project(tmp_path / name, **changes) for name in ("whole", "broken"))
    monkeypatch.chdir(whole)
    run_here(stages=TRAINING, tracked=False)
    monkeypatch.chdir(broken)
    for number, after, status in ((signal.SIGKILL, "baseline", -9), (signal.SIGTERM, "search", 130)):
        with background("stillroom run", broken, **dead_end_proxy) as command:
            wait_for((broken / "artifacts" / after).exists)
            wait_for(lambda: list(broken.glob(".stillroom/cache/*/scratch/checkpoint.pt")))
            helpers = psutil.Process(command.pid).children(recursive=True)
            os.kill(command.pid, signal.SIGSTOP)
            with pytest.raises(StillroomError, match="Another Stillroom run"):
                run_project(Project.open(None))
            os.kill(command.pid, number)
            os.kill(command.pid, signal.SIGCONT)
            assert command.wait(180) == status
            assert helpers
            wait_for(lambda: not any(each.is_running() and each.status() != "zombie" for each in helpers), 60)  # noqa: B023
    run_here(stages=TRAINING)
    for name in ("student/model.safetensors", "search/trials.csv"):
        assert (broken / "artifacts" / name).read_bytes() == (whole / "artifacts" / name).read_bytes()
    assert {run.info.status for run in tracked_runs(broken)[1]} == {"FINISHED", "KILLED"}


NO_BATCH_NORM = """
from torch import nn
def build(num_classes):
    body = nn.Conv2d(3, 4, 3, 2), nn.Tanh(), nn.Conv2d(4, 8, 3, 2), nn.Flatten()
    return nn.Sequential(*body, nn.Linear(72, num_classes))
"""


@pytest.mark.xdist_group("signals")
def test_two_processes_train_a_cohort_with_crd_as_one_does(here):
    (here / "unnormed.py").write_text(NO_BATCH_NORM)
    write_project(
        here,
        student={"model": "unnormed:build"},
        recipe="modreduce",
        train={"epochs": 2, "optimizer": "sgd", "lr": 0.001},
    )
    run_here(stages=TRAINING)
    alone, record = load_file("artifacts/student/model.safetensors"), read_json(here / "artifacts/student/record.json")
    assert "distill: done" in shell(
        snippet("torchrun"), here, GLOO_SOCKET_IFNAME="lo", PET_LOCAL_ADDR="127.0.0.1", PET_MASTER_PORT=free_port()
    )
    torch.testing.assert_close(load_file("artifacts/student/model.safetensors"), alone, rtol=0, atol=1e-5)
    members = read_json(here / "artifacts/student/record.json")["history"][-1]["members"]
    assert members["relation"] == pytest.approx(record["history"][-1]["members"]["relation"], rel=1e-3)
