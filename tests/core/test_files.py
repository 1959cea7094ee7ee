"""Writes that the system refuses part of the way through."""

import errno
import signal
import sqlite3
from contextlib import contextmanager
from functools import partial

import pytest
import torch
from workshop import write_project

from stillroom._cli import main
from stillroom.core.export.formats import export
from stillroom.core.models.weights import save_weights
from stillroom.flows.caching.outputs import publish

resource = pytest.importorskip("resource")


@contextmanager
def no_file_beyond(size):
    """A write past `size` fails as on a full disk, though with EFBIG for ENOSPC."""
    assert signal.getsignal(signal.SIGXFSZ) is signal.SIG_IGN
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("what", ["weights", "program", "outputs"])
def test_a_failed_write_raises_the_systems_own_error(what, tmp_path):
    """The command line knows a full disk by the error's number."""
    module, target = torch.nn.Linear(2000, 2000), tmp_path / "out/written"
    target.parent.mkdir()
    save_weights(module, tmp_path / "step/deep/model.safetensors")
    write = {
        "weights": partial(save_weights, module, target),
        "program": partial(export, module, torch.ones(7, 2000), target),
        "outputs": partial(publish, tmp_path / "step", target, tmp_path / "state"),
    }[what]
    with pytest.raises(OSError, match="too large") as raised, no_file_beyond(10_000_000):
        write()
    assert raised.value.errno == errno.EFBIG
    assert not list(tmp_path.rglob(".partial*"))


def test_a_database_that_cannot_grow_is_a_full_disk(here, monkeypatch, capsys):
    def connect(*arguments, real=sqlite3.connect, **named):
        (database := real(*arguments, **named)).execute("pragma max_page_count = 1")
        return database

    write_project(here)
    monkeypatch.setattr(sqlite3, "connect", connect)
    with pytest.raises(SystemExit, match="2"):
        main(["check"])
    assert f"The disk is full, so {here / '.stillroom'}" in capsys.readouterr().err
