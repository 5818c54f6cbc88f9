"""schemathesis against the service's own OpenAPI document. FUZZ_EXAMPLES makes it try harder."""

import json
import os
from contextlib import closing

import pytest
import requests
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi import checks

from tests.harness import trials
from tests.harness.server import ADMIN, bearer
from vlearn.api.app import create_app
from vlearn.service.context import Service

EXAMPLES = int(os.environ.get("FUZZ_EXAMPLES", "6"))
CHECKS = [
    not_a_server_error,
    checks.status_code_conformance,
    checks.content_type_conformance,
    checks.response_schema_conformance,
]
SCHEMA = schemathesis.openapi.from_dict(create_app(None).openapi())
# Erasure comes last, so that the other routes find the patient.
OPERATIONS = sorted((one.ok() for one in SCHEMA.get_all_operations()), key=lambda one: one.method)
OPERATIONS.reverse()


# The short run takes the stricter database, which refuses NUL in text and numbers too large.
@pytest.fixture(scope="module", params=["postgres", *["sqlite"] * ("FUZZ_EXAMPLES" in os.environ)])
def target(request):
    """A server, and the path parameters of things that exist on it."""
    server = request.getfixturevalue(f"{request.param}_server")
    study = server.study(trials.SIMPLE)
    name = study.rpartition("/")[2]
    with closing(Service(server.database_url)) as service:
        trials.run_hours(service, range(14), study=name)
    fit = server.refit(study)
    real = {"study": name, "patient": "a", "key": "2026-03-02T00:00:00Z"}
    with requests.Session() as session:
        yield server, session, real | {"version": fit["version"], "id": fit["id"]}


@pytest.mark.parametrize("operation", OPERATIONS, ids=lambda operation: operation.label)
def test_no_request_gets_a_server_error_or_a_reply_outside_the_schema(target, operation):
    server, session, real = target
    # Made-up names stop at the first look-up, so most requests go to what exists.
    existing = {name: one for name, one in real.items() if f"{{{name}}}" in operation.path}
    ways = [
        operation.as_strategy(generation_mode=mode, path_parameters=fixed)
        for mode in schemathesis.GenerationMode
        for fixed in (
            existing,
            {name: existing[name] for name in existing.keys() & {"study"}},
            None,
        )
    ]

    @given(st.one_of(ways))
    @settings(
        max_examples=EXAMPLES, phases=[Phase.generate], suppress_health_check=list(HealthCheck)
    )
    def send(case):
        case.call_and_validate(server.url, session, bearer(ADMIN), checks=CHECKS, timeout=60)

    send()


def test_a_study_whose_text_cannot_be_stored_is_refused(target):
    body = json.dumps(trials.SIMPLE | {"columns": {"patient": "\ud800"}})
    reply = target[0].http.post("/v1/studies", content=body)
    assert (reply.status_code, "surrogate" in reply.text) == (422, True)
