import importlib
from functools import partial
from pathlib import Path

import torch

from stillroom.core.fingerprints import code_digest, code_files, fingerprint, narrow_code_digest
from stillroom.core.models.classifier import Classifier


def test_a_plugins_own_imports_count_but_a_borrowed_library_does_not(tmp_path, monkeypatch):
    (libraries := tmp_path / "elsewhere/site-packages").mkdir(parents=True)
    (libraries / "borrowed_library.py").write_text("")
    (tmp_path / "own_helper.py").write_text("")
    (tmp_path / "own_plugin.py").write_text("import json, borrowed_library, own_helper\ndef loss(): ...")
    for folder in (libraries, tmp_path):
        monkeypatch.syspath_prepend(folder)
    files = code_files(importlib.import_module("own_plugin").loss)
    assert [file.name for file in files] == ["own_helper.py", "own_plugin.py"]


def test_a_file_counts_by_its_content_and_a_function_by_what_it_holds(tmp_path):
    def adding(number):
        return lambda x: x + number

    for name, text in (("a.pt", "same"), ("b.pt", "same"), ("c.pt", "other")):
        (tmp_path / name).write_text(text)
    values = [tmp_path / "a.pt", adding(1), partial(max, 1), torch.ones(2), {"a": 1, "b": 2}]
    twins = [tmp_path / "b.pt", adding(1), partial(max, 1.0), torch.ones(2), {"a": 1, "b": 2}]
    others = [tmp_path / "c.pt", adding(2), partial(max, 2), torch.zeros(2), {"b": 2, "a": 1}]
    for value, twin, other in zip(values, twins, others, strict=True):
        assert fingerprint(value) == fingerprint(twin) != fingerprint(other)


def test_the_narrow_digest_covers_only_the_file_of_stillrooms_that_defines_a_thing(monkeypatch):
    def digests(edited):
        read = Path.read_bytes
        with monkeypatch.context() as patch:
            patch.setattr("stillroom.core.fingerprints._seen", {})
            patch.setattr(Path, "read_bytes", lambda path: read(path) + b"\nx = 1" * (path.name == edited))
            return narrow_code_digest(Classifier), code_digest(Classifier)

    (narrow, whole), elsewhere, own = map(digests, ("", "errors.py", "classifier.py"))
    assert elsewhere[0] == narrow != own[0]
    assert elsewhere[1] != whole
