import importlib

from stillroom.flows.caching.fingerprints import code_files


def test_a_plugins_own_imports_count_but_a_borrowed_library_does_not(tmp_path, monkeypatch):
    (libraries := tmp_path / "elsewhere/site-packages").mkdir(parents=True)
    (libraries / "borrowed_library.py").write_text("")
    (tmp_path / "own_helper.py").write_text("")
    (tmp_path / "own_plugin.py").write_text("import json, borrowed_library, own_helper\ndef loss(): ...")
    for folder in (libraries, tmp_path):
        monkeypatch.syspath_prepend(folder)
    files = code_files(importlib.import_module("own_plugin").loss)
    assert [file.name for file in files] == ["own_helper.py", "own_plugin.py"]
