import shutil
from contextlib import ExitStack

import pytest

from tests.station.web.served import Browser, Served

QUIET_CHROMIUM = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture
def serve(tmp_path):
    """Starts a station of cheap cells behind the real server, on a free loopback port."""
    with ExitStack() as stack:
        yield lambda **options: stack.enter_context(Served(tmp_path, **options))


@pytest.fixture(scope="module")
def chromium():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        pytest.skip("Chromium is not on PATH")
    api = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed")
    api.expect.set_options(timeout=30_000)
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=QUIET_CHROMIUM)
        yield browser
        browser.close()


@pytest.fixture
def browse(chromium):
    """Opens a served page. It must raise no error and ask nothing of another server."""
    opened = []

    def open_page(served, **options):
        opened.append(Browser(chromium.new_context(), served, **options))
        return opened[-1]

    yield open_page
    for browser in opened:
        browser.context.close()
    assert [problem for browser in opened for problem in browser.problems] == []
