"""A model hub on loopback that can be made to fail."""

import hashlib
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace


class Hub(ThreadingHTTPServer):
    def __init__(self, root):
        """It serves the file `root/OWNER/NAME/FILE` as that of the repository `OWNER/NAME`."""
        super().__init__(("127.0.0.1", 0), _Handler)
        self.root, self.commit, self.url = root, "a" * 40, f"http://127.0.0.1:{self.server_port}"
        self.faults = {}
        """By how a path ends: a status; `dropped`, for no answer; `cut`, for half a body; `blocked`, for no body."""


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        repository, _, rest = self.path.strip("/").partition("/resolve/")
        file = self.server.root / repository / rest.partition("/")[2]
        fault = next((fault for end, fault in self.server.faults.items() if self.path.endswith(end)), None)
        commit = {"X-Repo-Commit": self.server.commit}
        if fault == "dropped" or (fault == "blocked" and self.command == "GET"):
            return
        if isinstance(fault, int):
            self._answer(fault, {})
        elif not file.is_file():
            self._answer(404, commit | {"X-Error-Code": "EntryNotFound"})
        else:
            content = file.read_bytes()
            self._answer(200, commit | {"ETag": hashlib.sha1(content).hexdigest(), "Content-Length": len(content)})
            if self.command == "GET":
                self.wfile.write(content[: len(content) // 2] if fault == "cut" else content)

    do_HEAD = do_GET

    def do_CONNECT(self):
        """As a proxy it refuses everything."""
        self._answer(502, {})

    def _answer(self, status, headers):
        self.send_response(status)
        for name, value in ({"Content-Length": 0} | headers).items():
            self.send_header(name, value)
        self.end_headers()

    def log_message(self, *_):
        pass


@contextmanager
def serving(root):
    with Hub(root) as hub:
        threading.Thread(target=hub.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield hub
        finally:
            hub.shutdown()


def point_at(url, cache, monkeypatch):
    """As HF_ENDPOINT and HF_HUB_CACHE would, which the client read when it was imported. It does not wait to retry."""
    from huggingface_hub import constants

    template = constants.HUGGINGFACE_CO_URL_TEMPLATE.replace(constants.ENDPOINT, url)
    values = {"ENDPOINT": url, "HUGGINGFACE_CO_URL_TEMPLATE": template, "HF_HUB_CACHE": str(cache)}
    for name, value in (values | {"HF_HUB_OFFLINE": False}).items():
        monkeypatch.setattr(constants, name, value)
    for module in ("utils._http", "file_download"):
        monkeypatch.setattr(f"huggingface_hub.{module}.time", SimpleNamespace(**vars(time) | {"sleep": lambda _: None}))
