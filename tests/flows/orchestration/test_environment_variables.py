import os

import pytest

from stillroom.flows.orchestration.environment_variables import prepare, state_folder


@pytest.mark.parametrize(
    ("given", "direct"),
    [
        ({"HTTP_PROXY": "proxy"}, "127.0.0.1,localhost"),
        ({"all_proxy": "proxy", "NO_PROXY": ".corp,localhost"}, ".corp,localhost,127.0.0.1"),
        ({"https_proxy": "proxy", "no_proxy": "*"}, "*"),
        ({}, None),
    ],
)
def test_loopback_joins_the_hosts_that_skip_a_proxy(given, direct, monkeypatch):
    monkeypatch.setattr(os, "environ", dict(given))
    prepare()
    assert os.environ.get("no_proxy") == direct


def test_an_experiments_copy_uses_the_real_projects_state(tmp_path, monkeypatch):
    copy = tmp_path / ".dvc/tmp/exps/tmp1/project"
    for name in (".dvc", "inner"):
        (copy / name).mkdir(parents=True)
    monkeypatch.chdir(copy / "inner")
    assert state_folder() == copy / "inner/.stillroom"
    monkeypatch.setenv("DVC_ROOT", str(tmp_path))
    assert state_folder() == tmp_path / "inner/.stillroom"
