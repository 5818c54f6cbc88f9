"""A stale or repeated form does no harm, and a refused one comes back as it was typed."""

import pytest

from tests.harness.clock import clock as clock
from tests.harness.server import ADMIN
from tests.harness.trials import SIMPLE, create, refit, run_hours
from tests.web.visits import PATIENTS, Document, Visitor
from vlearn.messages import Enrolment
from vlearn.service import access, studies, trail, transfer
from vlearn.service.access import COMMAND_LINE
from vlearn.service.audit import audit
from vlearn.service.fitting import versions
from vlearn.service.patients import participation
from vlearn.storage.paging import Window
from vlearn.study import Study
from vlearn.study.source import to_toml

HOME = "/studies/simple"


def said(reply):
    return Document(reply.text).text


def entries(service):
    return [one.summary for one in trail.events(service, "simple", Window(limit=1000)).items]


def test_a_stale_approval_does_not_roll_back_a_colleagues(populated, admin):
    for _ in range(2):
        refit(populated)
    approve = admin.open_form(f"{HOME}/policies/2", "/activate")
    versions.activate(populated, COMMAND_LINE, "simple", 3)
    reply = approve(reason="Looks fine")
    assert reply.status_code == 409 and "policy activated (version 3)" in said(reply)
    assert Document(reply.text).form("/activate")[1]["reason"] == "Looks fine"
    assert studies.status(populated, "simple").version == 3

    # The button says what the trail and the board's report will.
    versions.activate(populated, COMMAND_LINE, "simple", 1)
    assert "Roll back to version 2" in admin.read(f"{HOME}/policies/2").text
    admin.open_form(f"{HOME}/policies/2", "/activate")()
    recorded = "Policy rolled back: version 2 in place of version 1"
    assert entries(populated)[-1] == recorded
    assert recorded in admin.submit(f"{HOME}/report", closed="true").text


@pytest.mark.parametrize(
    ("page", "action", "typed"),
    [
        ("/admin", "/pause", {"paused": "True"}),
        ("/admin", "/fits", {}),
        ("/admin", "/policies/0/activate", {}),
        ("/admin", "/complete", {"confirm": "simple"}),
        ("/enrol", "/enrol", {"patient": "new"}),
        ("/tokens", "/tokens", {"role": "app", "days": "3"}),
        ("/patients/e/enrolment", "/status", {"status": "withdrawn"}),
        ("/patients/e/enrolment", "/details", {"timezone": "Asia/Kolkata"}),
        ("/patients/e/enrolment", "/erase", {"confirm": "e"}),
    ],
)
def test_a_form_sent_twice_has_one_result(populated, admin, page, action, typed):
    send, before = admin.open_form(HOME + page, action), entries(populated)
    first, second = send(**typed), send(**typed)
    assert first.status_code == second.status_code < 400
    assert len(entries(populated)) == len(before) + 1


def test_a_repeat_does_not_undo_what_a_colleague_did_since(populated, admin):
    pause = admin.open_form(f"{HOME}/admin", "/pause")
    pause(paused="True")
    studies.set_paused(populated, COMMAND_LINE, "simple", False)
    assert pause(paused="True").is_redirect
    assert not studies.status(populated, "simple").paused


def test_the_routes_take_the_same_guards(service):
    create(service)
    visitor, route = Visitor(service), "/v1/studies/simple"

    def call(method, path, key="", **options):
        headers = {"Authorization": f"Bearer {ADMIN}", "Idempotency-Key": key}
        return visitor.request(method, route + path, headers=headers, **options)

    seen = call("GET", "").json()["last_change"]
    assert call("POST", f"/revisions?seen={seen}", json={"discount": 0.1}).status_code == 201
    stale = call("POST", f"/revisions?seen={seen}", json={"discount": 0.2})
    assert (stale.status_code, stale.json()["code"]) == (409, "changed_meanwhile")
    assert call("POST", f"/pause?seen={seen}").status_code == 200, "an amendment is no pause"

    call("PUT", "/patients/p")
    seen = call("POST", "/patients/p/pause").json()["last_change"]
    call("POST", "/patients/p/withdraw")
    assert call("POST", f"/patients/p/resume?seen={seen}").status_code == 409
    assert call("POST", "/patients/p/resume").status_code == 200

    def token(key, role):
        return call("POST", "/tokens", key, json={"role": role}).json()["token"]

    made = [token("a", "app"), token("a", "app"), token("b", "app"), token("a", "admin")]
    assert made[0] == made[1] and len(set(made)) == 3 and token("", "app") != token("", "app")
    assert access.authenticate(service, made[1]).role == "app"


def test_an_amendment_shows_its_warnings_and_whether_it_changes_anything(populated, admin):
    text = to_toml(studies.definition(populated, "simple", 1))
    review = admin.open_form(f"{HOME}/amend", "/amend")
    nameless = text.replace('name = "simple"', "")
    assert "Nothing changed" in said(review(text=text))
    assert "Nothing changed" in said(review(text=nameless))
    deleted = said(review(text=nameless.replace('[rules.treat]\nwhen = "x > -2"', "")))
    assert 'rules.treat: {"when": "x > -2"} → not set' in deleted
    required = said(review(text=f"{text}\n[state.mood]\nearlier = 0", save="a stale digest"))
    assert "state.mood: a request without it is refused from here on" in required
    assert studies.status(populated, "simple").revision == 1


@pytest.mark.parametrize(
    ("page", "action", "typed", "cause"),
    [
        ("/admin", "/complete", {"confirm": "simpel", "reason": "Done"}, "type “simple”"),
        ("/admin", "/report", {"cutoff": "2999-01-01"}, "up to today"),
        ("/patients/e/enrolment", "/details", {"timezone": "Mars/Olympus"}, "unknown zone"),
        ("/patients/%2E%2E%20/enrolment", "/erase", {"confirm": "x"}, "type “..”"),
        ("/enrol", "/enrol", {"patient": "e", "timezone": "Europe/Kyiv"}, "enrolled already"),
        ("/tokens", "/tokens", {"label": "Ann", "days": "0"}, "Days"),
        ("/imports", "/imports", {"reason": "Old data", "dry_run": "true"}, "choose it again"),
    ],
)
def test_a_refused_form_comes_back_as_typed(admin, page, action, typed, cause):
    reply = admin.open_form(HOME + page, action)(**typed)
    assert reply.status_code in (409, 422) and cause in said(reply)
    kept = Document(reply.text).form(action)[1]
    assert all(kept[name] == value for name, value in typed.items() if name != "dry_run")
    assert admin.form_in(reply, action)(**typed).status_code == reply.status_code


def test_an_unknown_address_is_a_page_for_a_browser_only(admin):
    page = admin.request("GET", f"{HOME}/no/such", headers={"Accept": "text/html"})
    assert page.status_code == 404 and "no page at this address" in said(page)
    assert admin.get(f"{HOME}/no/such").json()["code"] == "no_such_route"


def test_ids_that_look_mistyped(service):
    create(service, enrolment="closed")
    admin = Visitor(service, ADMIN)
    admin.submit(f"{HOME}/enrol", patient="P001")
    assert "is very like “P001”" in said(admin.submit(f"{HOME}/enrol", patient="p-001"))
    assert "is not enrolled" in said(
        admin.submit(f"{HOME}/tokens", role="patient", patient="p-001")
    )
    assert not access.listing(service, "simple", Window()).items
    assert admin.submit(f"{HOME}/enrol", patient="p-001", anyway="p-001").is_redirect


@pytest.mark.parametrize("pilot_first", [False, True])
def test_one_file_is_not_imported_both_as_a_pilot_and_not(populated, admin, pilot_first):
    files = {"file": ("log.csv", b"".join(transfer.export_csv(populated, COMMAND_LINE, "simple")))}
    create(populated, **studies.status(populated, "simple").definition | {"name": "copy"})
    send = admin.open_form("/studies/copy/imports", "/imports")
    assert "was imported" in said(send(files, dry_run="false", pilot=pilot_first))
    again = said(send(files, dry_run="false", pilot=not pilot_first))
    assert "was not imported" in again and f"rows of {len(PATIENTS)} patients" in again
    assert "was imported" in said(send(files, dry_run="false", pilot=not pilot_first, anyway=True))


def test_a_mistyped_baseline_is_corrected_with_a_reason(service):
    create(service, baseline={"born": {}})
    participation.enrol(service, COMMAND_LINE, "simple", "a", Enrolment(baseline={"born": 1928}))
    run_hours(service, range(2), "a")
    admin, page = Visitor(service, ADMIN), f"{HOME}/patients/a/enrolment"
    correct = admin.open_form(page, "/details")
    assert "with a reason" in said(correct(**{"baseline.born": "1982"}))
    correct(**{"baseline.born": "1982"}, reason="Digits swapped")
    assert "Born 1982" in admin.read(page).text and "Digits swapped" in admin.read(page).text
    run_hours(service, [2], "a")
    history = participation.history(service, "simple", "a", Window()).items
    assert [one.state["born"] for one in history] == [1928, 1928, 1982]
    assert audit(service, "simple").differences == []


def test_a_study_is_created_once(service):
    create_it = Visitor(service, ADMIN).open_form("/new-study", "/new-study")
    text = to_toml(Study.parse(SIMPLE))
    assert [create_it(text=text).status_code for _ in range(2)] == [303, 303]
    assert entries(service) == ["Study created"]


def test_a_token_past_its_time_reads_expired(populated, admin, clock):
    admin.submit(f"{HOME}/tokens", role="patient", patient="e", days="1")
    assert "Revoke" in admin.read(f"{HOME}/tokens").text
    clock.advance(days=2)
    for page in ("/tokens", "/patients/e"):
        text = admin.read(HOME + page).text
        assert "Expired" in text and "Revoke token" not in text
