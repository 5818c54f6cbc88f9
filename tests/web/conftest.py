import re
import shutil
from contextlib import closing

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.harness.server import ADMIN
from tests.web.visits import Visitor, populate
from vlearn.service.context import Service


@pytest.fixture(scope="session")
def populated_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("pages") / "populated.db"
    with closing(Service(f"sqlite:///{path}")) as service:
        populate(service)
    return path


@pytest.fixture
def populated(populated_file, tmp_path):
    """A service of this test's own, with the study `simple` full of data."""
    copy = shutil.copy(populated_file, tmp_path)
    with closing(Service(f"sqlite:///{copy}", ADMIN)) as service:
        yield service


@pytest.fixture
def admin(populated):
    return Visitor(populated, ADMIN)


@pytest.fixture(scope="module")
def chromium():
    names = ("chromium", "chromium-browser", "google-chrome")
    if not (path := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip("no chromium on PATH; .ci/run installs it")
    expect.set_options(timeout=30_000)
    with (
        sync_playwright() as playwright,
        closing(playwright.chromium.launch(executable_path=path)) as browser,
    ):
        yield browser


@pytest.fixture
def page(chromium):
    """Fails the test on a script's error, a dialog, or a request to another host."""
    faults, requests = [], []

    def note(message):
        # The browser also logs each form that the service refuses.
        if message.type in ("error", "warning") and not re.search(
            "status of 4(03|09|22)", message.text
        ):
            faults.append(message.text)

    with closing(chromium.new_context()) as context:
        page = context.new_page()
        page.set_default_timeout(30_000)
        page.on("console", note)
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda request: requests.append(request.url.partition("#")[0]))
        yield page
    assert not faults
    assert all(url.startswith("http://127.0.0.1:") for url in requests)
    assert not any(ADMIN in url or "state." in url for url in requests)
