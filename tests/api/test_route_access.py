"""Every route of the API, tried by every kind of caller."""

import re

import httpx
import pytest
from fastapi.routing import iter_route_contexts

from tests.harness.server import ADMIN, bearer
from tests.harness.trials import SIMPLE
from vlearn.api.app import create_app

# Stated here, apart from the code. S and P are the paths of a study and of a patient.
STATED = {
    "anyone": """
        GET /healthz, GET /readyz, GET /openapi.json, HEAD /openapi.json, GET /docs,
        GET /docs.json, GET /static-offline-docs/{path}""",
    "app": """
        POST P/decisions, POST P/observations, PUT P/decisions/{key}/outcome, POST P/schedules,
        POST P/observations/batch, POST P/measurements""",
    "participation": "PUT P, POST P/pause, POST P/withdraw, PUT P/followup",
    "staff": "GET /v1/studies, GET S, GET S/patients, GET P, GET S/report, GET S/messages",
    "coordinator": """
        POST P/resume, POST S/tokens, GET S/tokens, DELETE S/tokens/{id}, GET P/contact,
        POST P/messages/test, GET S/replies, POST S/replies/{id}/read""",
    "twilio": "POST S/inbound/sms",
    "protocol": "GET S/openapi.json",
    "metrics": "GET /metrics",
    "clinician": """
        GET S/health, GET S/policy, POST S/policy/probabilities, GET S/policies,
        GET S/policies/{version}, GET S/policies/{version}/policy.json, GET P/decisions,
        GET P/policy, POST P/policy/probabilities, GET S/effects""",
    "admin": """
        POST /v1/studies, POST S/revisions, GET S/revisions, GET S/events, POST S/pause,
        POST S/resume, POST S/fits, GET S/fits, GET S/fits/{id},
        POST S/policies/{version}/activate, POST S/complete,
        POST S/imports, GET S/export.csv, GET S/dictionary.csv, GET S/measurements.csv,
        DELETE P, POST P/exclude, POST P/include""",
}
ACCESS = {route.strip(): who for who, routes in STATED.items() for route in routes.split(",")}
ADMITTED = {
    "app": {"admin", "app", "patient"},
    "participation": {"admin", "coordinator", "app", "patient"},
    "protocol": {"admin", "coordinator", "clinician", "app", "patient"},
    "staff": {"admin", "coordinator", "clinician"},
    "coordinator": {"admin", "coordinator"},
    "clinician": {"admin", "clinician"},
    "admin": {"admin"},
}


def routes_of(app):
    def short(path):
        return path.replace("/v1/studies/{study}", "S").replace("S/patients/{patient}", "P")

    return [
        f"{method} {short(route.path_format)}"
        for route in iter_route_contexts(app.routes)
        for method in sorted(route.methods or ["GET"])
    ]


ROUTES = routes_of(create_app(None))


def test_every_route_has_its_access_stated():
    assert sorted(ROUTES) == sorted(ACCESS)


def test_a_new_route_would_be_noticed():
    app = create_app(None)
    app.get("/v1/studies/{study}/secret")(lambda study: study)
    assert set(routes_of(app)) - ACCESS.keys() == {"GET S/secret"}


@pytest.fixture(scope="module", params=["sqlite", "postgres"])
def trial(request):
    """A server, a study, and the tokens that are not its patient's."""
    server = request.getfixturevalue(f"{request.param}_server")
    study, other = server.study(SIMPLE), server.study(SIMPLE)
    tokens = {"the service's admin": ADMIN, "an unknown token": "vl_unknown"}
    for role in ("admin", "coordinator", "clinician", "app", "metrics"):
        tokens[role] = server.token(study, role)
        tokens[f"another study's {role}"] = server.token(other, role)
    tokens["another study's patient"] = server.token(other, "patient", patient="p")
    tokens["another patient"] = server.token(study, "patient", patient="P")
    revoked = server.http.post(f"{study}/tokens", json={"role": "admin"}).json()
    server.http.delete(f"{study}/tokens/{revoked['id']}")
    tokens["a revoked token"] = revoked["token"]
    with httpx.Client(base_url=server.url, timeout=60) as stranger:
        yield server, stranger, study, tokens


@pytest.mark.parametrize("route", ROUTES)
def test_a_route_admits_those_stated_and_nobody_else(trial, route):
    server, stranger, study, tokens = trial
    method, pattern = route.split()
    path = re.sub("^S", study, re.sub("^P", "S/patients/p", pattern))
    path = re.sub(r"\{\w+\}", "0", path.replace("{path}", "swagger-ui.css"))
    if ACCESS[route] == "anyone":
        assert stranger.request(method, path).status_code == 200
        return
    if ACCESS[route] == "twilio":
        assert stranger.request(method, path, headers=bearer(ADMIN)).status_code == 403
        return

    # Erasing the patient deletes their token, so each route gets a new one.
    tokens = tokens | {"patient": server.token(study, "patient", patient="p"), "no token": None}
    admitted = {"the service's admin", *(ADMITTED[ACCESS[route]] if pattern[0] in "SP" else ())}
    if ACCESS[route] == "metrics":
        admitted |= {"metrics", "another study's metrics"}
    if ACCESS[route] == "protocol":
        admitted.add("another patient")
    unknown = {"no token", "an unknown token", "a revoked token"}
    body = None if method == "GET" else {"key": "k", "state": {"x": 1}}

    def status(caller):
        headers = bearer(tokens[caller]) if tokens[caller] else {}
        return stranger.request(method, path, headers=headers, json=body).status_code

    def traces():
        return [server.http.get(f"{study}/{one}?order=newest&limit=1").text for one in kept]

    kept, refused = ("events", "patients"), tokens.keys() - admitted
    before = traces()
    assert {one: status(one) for one in refused} == {
        one: 401 if one in unknown else 403 for one in refused
    }
    assert traces() == before
    for caller in admitted:
        assert status(caller) in (200, 201, 202, 204, 404, 409, 422), caller
