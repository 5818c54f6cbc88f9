from datetime import UTC, datetime, timedelta

import pytest
from sqlalchemy import select

from tests.harness.trials import create
from vlearn.errors import InvalidInput, NotFound, Unauthenticated
from vlearn.messages import DecisionRequest
from vlearn.service import access, trail
from vlearn.service.access import COMMAND_LINE, TokenRequest
from vlearn.service.decisions.decide import Ask, decide
from vlearn.storage.paging import Window
from vlearn.storage.records import tokens
from vlearn.storage.schema import metadata
from vlearn.storage.values import DAY, now


def test_a_token_is_stored_only_as_a_hash(service):
    create(service)
    made = access.issue(service, COMMAND_LINE, "simple", TokenRequest(role="app", label="ios"))
    caller = access.authenticate(service, made.token)
    assert (caller.role, caller.study, caller.name) == ("app", "simple", f"token {made.id} (ios)")
    with service.database.read() as connection:
        stored = str([connection.execute(select(one)).all() for one in metadata.tables.values()])
    assert "ios" in stored and made.token[3:] not in stored
    with pytest.raises(Unauthenticated):
        access.authenticate(service, caller.digest)


def test_a_token_expires_even_for_a_caller_who_is_already_in(service, monkeypatch):
    create(service)
    request = TokenRequest(role="app", expires_at=datetime.now(UTC) + timedelta(days=1))
    token = access.issue(service, COMMAND_LINE, "simple", request).token
    ask = Ask(access.authenticate(service, token), "a", DecisionRequest(key="k", state={"x": 1}))
    assert decide(service, "simple", [ask])[0].new
    monkeypatch.setattr(tokens, "now", lambda: now() + DAY)
    assert isinstance(decide(service, "simple", [ask])[0], Unauthenticated)
    with pytest.raises(Unauthenticated):
        access.authenticate(service, token)


def test_a_study_cannot_revoke_the_tokens_of_another(service):
    create(service)
    create(service, name="other")
    made = access.issue(service, COMMAND_LINE, "simple", TokenRequest(role="clinician"))
    with pytest.raises(NotFound):
        access.revoke(service, COMMAND_LINE, "other", made.id)
    access.authenticate(service, made.token)
    access.revoke(service, COMMAND_LINE, "simple", made.id)
    with pytest.raises(Unauthenticated):
        access.authenticate(service, made.token)
    kinds = [event.kind for event in trail.events(service, "simple", Window()).items]
    assert kinds == ["study created", "token made", "token revoked"]


def test_the_first_admin_token_is_made_once(service):
    assert access.first_admin_token(service) is None
    service.admin_token = None
    assert access.authenticate(service, access.first_admin_token(service)).role == "admin"
    assert access.first_admin_token(service) is None


def test_a_token_that_could_not_work_is_refused(service):
    create(service)
    past = datetime.now(UTC) - timedelta(seconds=1)
    with pytest.raises(InvalidInput, match="expires_at"):
        access.issue(service, COMMAND_LINE, "simple", TokenRequest(role="app", expires_at=past))
    with pytest.raises(InvalidInput, match="needs a study"):
        access.issue(service, COMMAND_LINE, None, TokenRequest(role="app"))
    with pytest.raises(ValueError, match="name a patient"):
        TokenRequest(role="patient")
