"""Headless Chromium for tests of pages. A test file imports both fixtures: `from browser import chromium, page`."""

import shutil
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

_QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
_TEST_CAMERA = ["--use-fake-device-for-media-stream", "--use-fake-ui-for-media-stream"]


@pytest.fixture(scope="module")
def chromium():
    """For a module only, since Playwright keeps an event loop running in this thread while it is open."""
    playwright = pytest.importorskip("playwright.sync_api", reason="Page tests need the playwright package.")
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("Page tests need chromium on PATH.")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=program, args=_QUIET + _TEST_CAMERA)
        yield browser
        browser.close()


@pytest.fixture
def page(chromium):
    """A Playwright page. An uncaught error in its scripts fails the test."""
    with chromium.new_context(accept_downloads=True) as context:
        opened, errors = context.new_page(), []
        opened.on("pageerror", lambda error: errors.append(str(error)))
        yield opened
    assert errors == []


@contextmanager
def served(folder):
    """The address of a web server for `folder`, on loopback."""
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
