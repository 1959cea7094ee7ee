"""The stages of one `dvc repro` run in forks of one process, and still answer to signals."""

import signal
import sys
from contextlib import suppress

import psutil
import pytest
from workshop import background, wait_for, write_project

from stillroom.core.files import dump_yaml

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="stages share their imports only on Linux")

PLUGIN = """
import os, pathlib, time
with open("runners", "a") as file:
    print(os.getpid(), os.getppid(), file=file)
while pathlib.Path("hold").exists():
    time.sleep(0.05)
"""
SCRIPT = """
for turn in 1 2 3 4; do
    stillroom stage data & echo $! >> commands
    wait $!; echo $? >> statuses
done
"""


def is_gone(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    return True


def test_a_shared_stage_stops_and_ends_as_a_command_of_its_own_would(tmp_path):
    def line(name, number):
        lines = wait_for(lambda: (tmp_path / name).read_text().splitlines()[number:])
        return [int(word) for word in lines[0].split()]

    write_project(tmp_path, plugins=["plugin.py"])
    stages = {"stages": {"all": {"cmd": "bash script.sh"}}}
    for name, text in {"plugin.py": PLUGIN, "script.sh": SCRIPT, "dvc.yaml": dump_yaml(stages), "hold": ""}.items():
        (tmp_path / name).write_text(text)
    with background("bash -c 'dvc init --no-scm && exec dvc repro'", tmp_path) as dvc:
        for turn, (number, status) in enumerate([(signal.SIGTERM, 130), (signal.SIGKILL, 137)]):
            runner, _ = line("runners", turn)
            psutil.Process(*line("commands", turn)).send_signal(number)
            assert line("statuses", turn) == [status]
            wait_for(lambda runner=runner: is_gone(runner), 30)
        line("runners", 2)
        (tmp_path / "plugin.py").write_text(PLUGIN + "print('edited meanwhile', flush=True); os._exit(7)")
        (tmp_path / "hold").unlink()
        assert dvc.wait(240) == 0
    assert [line("statuses", turn) for turn in (2, 3)] == [[0], [7]]
    assert "edited meanwhile" in (tmp_path / "background.log").read_text()
    (server,) = {line("runners", turn)[1] for turn in range(4)}
    wait_for(lambda: is_gone(server), 30)
