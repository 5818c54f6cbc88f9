"""Every page in the route table, tried by a stranger and by each role."""

import logging

import httpx
import pytest

from tests.harness.server import ADMIN
from tests.harness.trials import create
from tests.web.visits import Visitor
from vlearn.api.app import create_app
from vlearn.service import access, trail
from vlearn.service.access import COMMAND_LINE, TokenRequest
from vlearn.storage.paging import Window
from vlearn.web.site import ROUTERS

PAGES = [
    (method, route.path_format)
    for router in ROUTERS
    for route in router.routes
    for method in sorted(route.methods)
]
# Stated apart from the code, so that a new page is for admins until it is listed here.
PUBLIC = {"/sign-in", "/sign-out"}
STAFF = {"/protocol", "/patients", "/report", "/messages"}
ROLES = {
    "clinician": STAFF | {"", "/effects", "/what-if", "/policies", "/policies/{version}"},
    "coordinator": STAFF
    | {"/enrol", "/tokens", "/tokens/{id}/revoke", "/replies", "/replies/{id}/read"},
}
ROLES["clinician"] |= {"/patients/{patient}", "/patients/{patient}/what-if"}
ROLES["coordinator"] |= {
    "/patients/{patient}/" + one for one in ("enrolment", "details", "status", "test-message")
}
GUARDED = [page for page in PAGES if page[1] not in PUBLIC]
FIELDS = {"paused": "true", "status": "paused", "excluded": "true", "form": "full", "dry_run": "1"}
FILE = {
    "file": ("log.csv", b"patient,time,x,place,action,probability,utility\nn,1,0,,none,0.5,1\n")
}


def token(service, role, study="simple"):
    request = TokenRequest(role=role, patient="e" if role == "patient" else None)
    return access.issue(service, COMMAND_LINE, study, request)


def visit(visitor, method, pattern, proof="", **options):
    path = pattern.format(study="simple", patient="e", version=1, id=99)
    if method == "GET":
        return visitor.get(path)
    files = FILE if path.endswith("imports") else None
    return visitor.request(method, path, data=FIELDS | {"proof": proof}, files=files, **options)


def entries(service):
    return trail.events(service, "simple", Window(limit=1000)).items


def test_a_stranger_is_sent_to_sign_in(populated):
    revoked = token(populated, "admin")
    access.revoke(populated, COMMAND_LINE, "simple", revoked.id)
    before = entries(populated)
    for cookie in (None, "not-a-token", revoked.token):
        stranger = Visitor(populated, cookie)
        for page in GUARDED:
            reply = visit(stranger, *page)
            assert reply.status_code == 303, page
            assert reply.headers["location"].startswith("/sign-in"), page
    assert entries(populated) == before


@pytest.mark.parametrize("role", ["app", "patient"])
def test_an_apps_token_opens_no_page(populated, role):
    secret = token(populated, role).token
    visitor = Visitor(populated, secret)
    assert {visit(visitor, *page).status_code for page in GUARDED} == {403}
    reply = Visitor(populated).request("POST", "/sign-in", data={"token": secret})
    assert reply.status_code == 403
    assert "set-cookie" not in reply.headers


@pytest.mark.parametrize("role", ["clinician", "coordinator", "admin"])
def test_each_role_gets_its_own_pages_only(populated, role):
    visitor = Visitor(populated, token(populated, role).token)
    proof = visitor.proof()
    for method, pattern in GUARDED:
        reply = visit(visitor, method, pattern, proof)
        own = pattern == "/" or pattern.removeprefix("/studies/{study}") in ROLES.get(role, ())
        own &= (method, pattern) != ("POST", "/studies/{study}/report")
        allowed = own or (role == "admin" and pattern != "/new-study")
        # Some forms are sent here without the fields that they need.
        assert reply.status_code in ((200, 303, 404, 409, 422) if allowed else (403,)), (
            method,
            pattern,
        )
        assert method == "POST" or not allowed or reply.status_code < 400, pattern
        assert "sign-in" not in reply.headers.get("location", "")
        assert "default-src 'none'" in reply.headers["content-security-policy"]
        assert reply.headers["cache-control"] == "no-store"


def test_a_clinician_is_shown_no_admins_form(populated):
    visitor = Visitor(populated, token(populated, "clinician").token)
    for path in ("", "/patients/e", "/policies/1"):
        page = visitor.read(f"/studies/simple{path}")
        assert [form["action"].split("/")[-1] for form in page.all("form")] == ["sign-out"]
        assert "Admin" not in page.text


def test_another_studys_admin_gets_nothing(populated):
    create(populated, name="other")
    visitor = Visitor(populated, token(populated, "admin", "other").token)
    proof = visitor.proof("other")
    assert visitor.get("/").headers["location"] == "/studies/other"
    assert {visit(visitor, *page, proof).status_code for page in GUARDED if page[1] != "/"} == {403}


def test_a_form_needs_its_proof_and_its_origin(populated, admin):
    anothers = Visitor(populated, token(populated, "admin").token).proof()
    proof, before = admin.proof(), entries(populated)
    for page in [page for page in PAGES if page[0] == "POST"]:
        for headers in ({"Sec-Fetch-Site": "same-site"}, {"Origin": "http://elsewhere.test"}):
            assert visit(admin, *page, proof, headers=headers).status_code == 403, page
        for wrong in ("", "é", anothers) if page in GUARDED else ():
            assert visit(admin, *page, wrong).status_code == 403, page
    assert entries(populated) == before


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_signing_in_and_out(populated, scheme):
    visitor = Visitor(populated, address=f"{scheme}://pages.test")
    wanted = "/studies/simple/patients/a%2Fb%3Fc%23d%25"
    back = httpx.URL(visitor.get(wanted).headers["location"]).params["next"]
    reply = visitor.request("POST", "/sign-in", data={"token": f" {ADMIN}\n", "next": back})
    assert reply.headers["location"] == wanted
    flags = reply.headers["set-cookie"].lower().split("; ")
    assert {"httponly", "samesite=lax"} <= set(flags)
    assert ("secure" in flags) == (scheme == "https")
    assert ADMIN not in visitor.get(wanted).raise_for_status().text
    visitor.request("POST", "/sign-out")
    assert visitor.get(wanted).status_code == 303


@pytest.mark.parametrize("target", ["//elsewhere.test", "http://elsewhere.test", "/studies/a\nb"])
def test_signing_in_leads_to_these_pages_only(populated, target):
    reply = Visitor(populated).request("POST", "/sign-in", data={"token": ADMIN, "next": target})
    assert reply.headers["location"] == "/"


def test_tokens_names_and_states_stay_out_of_the_log(populated, caplog):
    visitor = Visitor(populated)
    with caplog.at_level(logging.INFO, "vlearn"):
        visitor.request("POST", "/sign-in", data={"token": ADMIN})
        for x in ("1.234567", "91.234567"):
            visitor.submit("/studies/simple/patients/Zoë/what-if", **{"state.x": x})
    logged = str([vars(one) for one in caplog.records if one.name.startswith("vlearn")])
    assert "/studies/{study}/patients/{patient}/what-if" in logged
    assert not any(secret in logged for secret in (ADMIN, "1.234567", "Zo"))


def test_the_pages_stay_out_of_the_openapi_document(populated, admin):
    assert admin.get("/openapi.json").json() == create_app(populated).openapi()
