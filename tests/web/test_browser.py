"""The pages in real Chromium, against a real `vlearn serve`."""

import re
from contextlib import closing
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from threading import Thread

import pytest
from playwright.sync_api import expect

from tests.harness.server import ADMIN, Server
from tests.web.visits import SCRIPT, begin
from vlearn.service.context import Service


def press(page, name):
    """Reach a link or a button by Tab alone, and press Enter."""
    page.wait_for_load_state()
    for _ in range(60):
        page.keyboard.press("Tab")
        if page.evaluate("document.activeElement.textContent") == name:
            with page.expect_navigation():
                page.keyboard.press("Enter")
            return
    pytest.fail(f"the keyboard does not reach {name!r}")


def test_sign_in_ask_refit_and_roll_back_by_keyboard(page, sqlite_server):
    with closing(Service(sqlite_server.database_url)) as service:
        begin(service, "browser")
    route = "/v1/studies/browser"
    sqlite_server.refit(route)
    sqlite_server.http.post(f"{route}/policies/1/activate").raise_for_status()

    page.goto(f"{sqlite_server.url}/studies/browser")
    page.get_by_label("Your token").fill(ADMIN)
    press(page, "Sign in")
    expect(page.get_by_role("heading", name="better than the starting")).to_be_visible()
    assert page.evaluate("document.cookie") == ""

    press(page, "What if")
    x, options = page.get_by_label("x (<b>units)", exact=True), page.locator(".options li")
    x.fill("1.5")
    expect(options).to_have_text([re.compile(r"treat\s+[6-9]\d%"), re.compile("none")])
    x.fill("-1.5")
    expect(options).to_have_text([re.compile(r"none\s+[6-9]\d%"), re.compile("treat")])
    x.fill("-3")
    expect(options.last).to_contain_text("only when x > -2")
    expect(x).to_be_focused()

    press(page, "Patients")
    press(page, SCRIPT)
    expect(page.locator("h1")).to_contain_text(SCRIPT)

    press(page, "Admin")
    press(page, "Refit now")
    expect(page.locator("#fits li").first).to_contain_text(re.compile(r"Done\s+Version 2"))
    press(page, "Version 2")
    press(page, "Approve version 2")
    assert sqlite_server.http.get(route).json()["version"] == 2
    press(page, "Version 1")
    press(page, "Roll back to version 1")
    expect(page.locator("#serving")).to_contain_text("In use: version 1. The study was rolled back")
    assert sqlite_server.http.get(route).json()["version"] == 1

    page.set_viewport_size({"width": 360, "height": 640})
    for path in ("", "/patients", "/patients/e", "/what-if", "/policies/2", "/admin"):
        page.goto(f"{sqlite_server.url}/studies/browser{path}")
        assert page.evaluate("document.documentElement.scrollWidth") <= 360, path

    # The link that `vlearn demo` prints.
    press(page, "Sign out")
    page.goto(f"{sqlite_server.url}/sign-in#token={ADMIN}")
    expect(page.get_by_role("button", name="Sign out")).to_be_visible()
    assert ADMIN not in page.url + sqlite_server.log.read_text()


STUDY = """
name = "made"
actions = ["none", "prompt"]
[baseline]
age = { min = 18 }
[state]
steps = {}
"""
ASK = """async ([url, token]) => {
  const headers = {Authorization: `Bearer ${token}`, "Content-Type": "application/json"};
  const body = JSON.stringify({key: crypto.randomUUID(), state: {steps: 3}});
  return (await fetch(url, {method: "POST", headers, body})).json();
}"""


def test_create_a_study_enrol_and_decide_from_another_origin(page, tmp_path):
    (site := tmp_path / "app").mkdir()
    (site / "index.html").write_text('<link rel="icon" href="data:,"><title>An app</title>')
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=site)) as app:
        Thread(target=app.serve_forever, daemon=True).start()
        origin, database = f"http://127.0.0.1:{app.server_port}", f"sqlite:///{tmp_path}/new.db"
        with Server(database, tmp_path, "--no-worker", VLEARN_CORS_ORIGINS=origin) as server:
            page.goto(f"{server.url}/sign-in#token={ADMIN}")
            page.locator("a[href$=new-study]").first.click()
            page.locator("textarea").fill(STUDY)
            page.get_by_role("button", name="Create").click()
            expect(page.get_by_role("heading", name="Who takes part")).to_be_visible()

            page.goto(f"{server.url}/studies/made/enrol")
            page.locator("[name=patient]").fill("p1")
            page.locator("[name='baseline.age']").fill("44")
            page.get_by_role("button", name="Enrol").click()
            page.get_by_role("button", name="Make their token").click()
            token = page.locator(".secret").inner_text()

            page.goto(origin)
            path = "/v1/studies/made/patients/p1/decisions"
            decision = page.evaluate(ASK, [server.url + path, token])
            [stored] = server.http.get(path).json()["items"]
            assert (stored["action"], stored["probability"]) == (decision["action"], 0.5)
            assert stored["state"] == {"steps": 3, "age": 44}
        app.shutdown()
