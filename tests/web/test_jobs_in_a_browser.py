"""A team's everyday jobs in real Chromium, with colleagues at work at the same time."""

import re
from contextlib import closing

from playwright.sync_api import expect

from tests.harness.server import ADMIN, bearer
from tests.harness.trials import SIMPLE, hour, run_hours
from vlearn.service.context import Service

CAPPED = SIMPLE | {"rules": {"treat": {"when": "x > 110", "max_per_day": 3}}}


def visit(page, server, route, path):
    if not page.context.cookies():
        page.context.add_cookies([{"name": "vlearn", "value": ADMIN, "url": server.url}])
    page.goto(server.url + route.removeprefix("/v1") + path)


def click(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def test_amending_beside_a_colleague_and_past_the_end_of_a_session(page, sqlite_server):
    server, route = sqlite_server, sqlite_server.study(CAPPED)
    visit(page, server, route, "/amend")
    text = page.locator("textarea")
    text.fill(text.input_value().replace("discount = 0.5", "discount = 0.7"))
    page.get_by_label("Reason").fill("Look further")
    page.context.clear_cookies()
    click(page, "Review the changes")
    page.get_by_label("Your token").fill(ADMIN)
    click(page, "Sign in and send the form")
    expect(page.locator("#changes li")).to_have_text(["discount: 0.5 → 0.7"])

    server.http.post(f"{route}/revisions", json={"rules": {"treat": {"max_per_day": 1}}})
    click(page, "Save the amendment")
    expect(page.locator(".verdict.bad")).to_contain_text("rules.treat.max_per_day: 3 → 1")
    expect(page.locator("#changes li")).to_have_text(["discount: 0.5 → 0.7"])
    assert server.http.get(route).json()["revision"] == 2
    click(page, "Save the amendment")
    expect(page.locator("main")).to_contain_text("At most 1 time a day")
    visit(page, server, route, "/events")
    expect(page.locator("tbody tr").first).to_contain_text(re.compile(r"0.5 → 0.7\s*Reason: Look"))


def test_a_stale_resume_and_a_wrong_zone(page, sqlite_server):
    server, route = sqlite_server, sqlite_server.study(SIMPLE)
    server.http.put(f"{route}/patients/p")
    server.http.post(f"{route}/patients/p/pause")
    visit(page, server, route, "/patients/p/enrolment")
    server.http.post(f"{route}/patients/p/withdraw", json={"reason": "Sent STOP"})
    click(page, "Resume")
    expect(page.locator("#refusal")).to_contain_text("patient withdrawn")
    expect(page.locator("main")).to_contain_text("Reason: Sent STOP")
    assert server.http.get(f"{route}/patients/p").json()["status"] == "withdrawn"

    page.get_by_text("Change these details").click()
    page.get_by_label("Time zone").fill("Europe/Kyv")
    click(page, "Save the details")
    expect(page.get_by_label("Time zone")).to_have_value("Europe/Kyv")
    zones = page.locator("#zones option").evaluate_all("all => all.map(one => one.value)")
    assert {"UTC", "Asia/Kolkata", "Europe/Kyiv"} <= set(zones)


def test_finding_a_patient_and_revoking_their_lost_phone(page, server):
    route = server.study(SIMPLE)
    for name in ("S10", "Åsa", "S2", "s1"):
        server.http.put(f"{route}/patients/{name}")
    server.http.post(f"{route}/patients/S2/decisions", json={"key": "k", "state": {"x": 0}})
    names = page.locator("tbody th")
    visit(page, server, route, "/patients?sort=latest&descending=true")
    expect(names.first).to_have_text("S2")
    visit(page, server, route, "/patients?sort=latest")
    expect(names.last).to_have_text("S2")
    page.get_by_role("link", name="Patient", exact=True).click()
    expect(names).to_have_text(["s1", "S2", "S10", "Åsa"])
    page.get_by_role("searchbox").fill("S1")
    click(page, "Find")
    expect(names).to_have_text(["s1", "S10"])
    expect(page.locator("h1")).to_contain_text("2 found")

    visit(page, server, route, "/patients/Åsa/enrolment")
    page.get_by_role("button", name="Make their token").dblclick()
    token = page.locator("#token").inner_text()
    page.reload()
    expect(page.locator("#token")).to_have_text(token)
    server.token(route, "patient", patient="S2")
    visit(page, server, route, "/tokens?find=åsa")
    expect(names).to_have_text([re.compile("patient Åsa")])
    page.get_by_text("Revoke", exact=True).click()
    page.get_by_role("button", name="for good").click()
    expect(page.locator("tbody tr")).to_have_text([re.compile("Revoked")])
    assert server.http.put(f"{route}/patients/Åsa", headers=bearer(token)).status_code == 401


def test_what_if_keeps_the_exact_state_and_no_stale_answer(page, sqlite_server):
    server, route = sqlite_server, sqlite_server.study(CAPPED)
    server.http.post(f"{route}/patients/p/decisions", json={"key": "k", "state": {"x": 110.4}})
    visit(page, server, route, "/patients/p/what-if")
    x, options = page.get_by_label("x", exact=True), page.locator("#options")
    expect(x).to_have_value("110.4")
    with page.expect_response("**/what-if"):
        click(page, "Show the options")
    expect(options).to_contain_text(re.compile(r"treat\s+50%"))
    x.fill("")
    x.press("-")
    expect(options).to_have_text("Finish typing the number to see the options.")
    x.fill("90")
    expect(options).to_contain_text("Barred")
    expect(page.locator("#why")).to_contain_text("A rule bars “treat”")
    page.get_by_role("link", name="Protocol").click()
    page.go_back()
    expect(x).to_have_value("90")
    expect(options).to_contain_text("Barred")


def test_a_checked_file_is_imported_without_choosing_it_again(page, sqlite_server):
    server, route = sqlite_server, sqlite_server.study(SIMPLE)
    visit(page, server, route, "/imports")
    rows = f"patient,time,x,action,probability,utility\np,{hour(0)},1,treat,0.5,2\n".encode()
    page.get_by_label("A data file").set_input_files(
        {"name": "a.csv", "mimeType": "text/csv", "buffer": rows}
    )
    page.get_by_label("Reason").fill("Week one")
    click(page, "Check only")
    expect(page.locator("#result")).to_contain_text("nothing is stored yet")
    click(page, "Import")
    expect(page.locator("#result")).to_contain_text("a.csv was imported")
    assert server.http.get(f"{route}/events").json()["items"][-1]["reason"] == "Week one"


def test_charts_and_a_reason_typed_during_a_fit(page, sqlite_server):
    server, route = sqlite_server, sqlite_server.study(SIMPLE)
    with closing(Service(server.database_url)) as service:
        run_hours(service, range(0, 200, 8), study=route.rpartition("/")[2])
    server.http.post(f"{route}/policies/{server.refit(route)['version']}/activate")
    page.set_viewport_size({"width": 360, "height": 640})
    visit(page, server, route, "/admin")
    click(page, "Refit now")
    page.get_by_text("Go back to the starting").click()
    (reason := page.locator("form[action$='0/activate'] [name=reason]")).fill("Half a thought")
    expect(page.locator("#fits li").first).to_contain_text("Version 2")
    expect(reason).to_have_value("Half a thought")

    visit(page, server, route, "")
    page.get_by_role("link", name="Date", exact=True).click()
    expect(page.locator("[aria-current=true]")).to_have_text("Date")
    expect(page.locator("#time-axis")).to_be_in_viewport()

    visit(page, server, route, "/effects")
    page.locator(".chart .point").first.focus()
    page.keyboard.press("End")
    expect(page.locator(".point:focus")).to_have_attribute(
        "aria-label", re.compile(r"treat: .*to 8")
    )
