import os
import shutil
from contextlib import ExitStack, closing

import pytest

from coverindex.index.catalogue import Catalogue
from coverindex.page.server import PageServer
from coverindex.service.core import Service
from coverindex.service.settings import Settings
from tests.page.support import Client, build_library

# Without these, Chromium calls home as it starts.
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


@pytest.fixture(scope="session")
def library(tmp_path_factory):
    return build_library(tmp_path_factory.mktemp("library"))


@pytest.fixture
def index(library, tmp_path):
    return shutil.copytree(library / "index", tmp_path / "index")


@pytest.fixture
def serve(index, monkeypatch):
    """Starts a server in this process, and gives a client of it."""
    monkeypatch.setattr(Service, "warm", lambda service, cancelled: None)  # Saves a worker.
    with ExitStack() as stack:

        def start(hosts=(), review=None, queue=None, **settings):
            catalogue = stack.enter_context(closing(Catalogue(index)))
            settings = Settings(**{"listen": "127.0.0.1:0"} | settings)
            return Client(
                stack.enter_context(
                    PageServer(catalogue, settings, hosts=hosts, review=review, queue=queue)
                ).url
            )

        yield start


@pytest.fixture(scope="module")
def browser():
    named = os.environ.get("COVERINDEX_CHROMIUM")
    names = [named] if named else ["chromium", "chromium-browser", "google-chrome"]
    path = next(filter(None, map(shutil.which, names)), None)
    if not path and not named:
        pytest.skip(
            "the page is not tested in a browser: install Chromium, or set COVERINDEX_CHROMIUM"
        )
    assert path, f"COVERINDEX_CHROMIUM names {named}, which is not installed"
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=180_000)  # The first search may have to compile the kernels.
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-quic", *QUIET])


@pytest.fixture
def page(browser):
    """A tab, which must end with no error in a script and no request to another server."""
    with browser.new_context() as context:
        tab, faults = context.new_page(), []
        tab.set_default_timeout(180_000)
        tab.on("pageerror", faults.append)
        tab.on("console", lambda line: "Content Security" in line.text and faults.append(line.text))
        tab.on("request", lambda sent: "//127.0.0.1:" in sent.url or faults.append(sent.url))
        yield tab
    assert faults == []
