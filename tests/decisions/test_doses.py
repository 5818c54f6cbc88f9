"""No dose that the rules should have barred, however the phone and its network behave."""

from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest
from sqlalchemy import text

from tests.harness.trials import create, hour
from vlearn.errors import InvalidInput
from vlearn.messages import (
    DecisionRequest,
    Enrolment,
    ObservationRequest,
)
from vlearn.service import studies
from vlearn.service.access import COMMAND_LINE as ADMIN
from vlearn.service.audit import audit
from vlearn.service.context import Service
from vlearn.service.decisions.decide import Ask, decide
from vlearn.service.patients import participation
from vlearn.storage.paging import Window

EAGER = {"start": {"none": 0.05, "treat": 0.95}}
RARE = {"start": {"none": 0.999, "treat": 0.001}, "floor": 0.001}
GAP = {"treat": {"min_gap": "2h"}}


def ask(service, patient="a", **fields):
    kind = ObservationRequest if "action" in fields else DecisionRequest
    [answer] = decide(
        service, "simple", [Ask(ADMIN, patient, kind(**{"state": {"x": 1}} | fields))]
    )
    return getattr(answer, "reply", answer)


@pytest.mark.parametrize("hours", [-25 * 8760, -1, 6])
def test_a_wrong_clock_is_refused_under_max_clock_error(service, hours):
    create(service, rules=GAP, max_clock_error="15m")
    now = datetime.now(UTC)
    assert ask(service, at=now + timedelta(minutes=10)).probabilities["treat"] == 0.5
    assert ask(service, at=now + timedelta(hours=hours)).code == "clock_error"
    late = ask(service, at=now + timedelta(hours=hours), action="treat")
    assert isinstance(late, InvalidInput) == (hours > 0)


def test_a_study_with_a_gap_and_no_limit_on_clocks_is_told_so(service):
    create(service, rules=GAP)
    assert "max_clock_error" in studies.status(service, "simple").warnings[0]


@pytest.mark.parametrize("key", ["k", None])
def test_what_a_phone_gave_after_a_lost_reply_is_on_record_and_counts(service, key):
    create(service, rules=GAP, randomization=RARE)
    assert ask(service, key="k", at=hour(0)).action == "none"
    for _ in range(2):
        given = ask(service, key=key, at=hour(0), action="treat")
        assert (given.action, given.drawn) == ("treat", "none")
    assert ask(service, at=hour(1 / 6)).probabilities["treat"] == 0
    assert ask(service, key="k", at=hour(0)).code == "fell_back"
    first = participation.history(service, "simple", "a", Window()).items[0]
    assert (first.action, first.given, first.probability) == ("none", "treat", 0.999)
    assert audit(service, "simple").differences == []


def test_a_key_that_comes_back_after_a_day_is_no_retry(service, clock):
    create(service)
    first = ask(service, key="1")
    clock.advance(hours=23)
    assert ask(service, key="1") == first
    clock.advance(days=30)
    assert ask(service, key="1").code == "key_expired"


def test_a_value_carried_past_max_gap_satisfies_no_rule(service):
    create(
        service, state={"x": {"missing": "last"}}, max_gap="6h", rules={"treat": {"when": "x > 0"}}
    )
    ask(service, at=hour(0))
    chances = [ask(service, at=hour(at), state={}).probabilities["treat"] for at in (5, 7, 2160)]
    assert chances == [0.5, 0, 0]
    assert audit(service, "simple").differences == []


def test_observations_from_before_a_withdrawal_are_accepted(service, clock):
    clock.set(hour(5))
    create(service)
    ask(service, at=hour(0))
    participation.set_status(service, ADMIN, "simple", "a", "withdrawn")
    assert ask(service, at=hour(4), action="treat").action == "treat"
    for late in (ask(service, at=hour(6), action="treat"), ask(service, at=hour(3))):
        assert late.code == "patient_withdrawn"


def test_a_day_is_the_patients_own(service):
    create(service, rules={"treat": {"max_per_day": 1}})
    participation.enrol(service, ADMIN, "simple", "a", Enrolment(timezone="America/Los_Angeles"))
    ask(service, at="2026-03-02T09:00:00", action="treat")
    evening, morning = (ask(service, at=f"2026-03-0{day}:00:00") for day in ("2T20", "3T01"))
    assert evening.at == datetime(2026, 3, 3, 4, tzinfo=UTC)
    assert (evening.probabilities["treat"], morning.probabilities["treat"]) == (0, 0.5)


def test_the_isolation_level_is_set_and_not_assumed(postgres):
    url = postgres.new_database()
    with closing(Service(url)) as service, service.database.write() as connection:
        name = connection.scalar(text("SELECT current_database()"))
        connection.execute(
            text(f"ALTER DATABASE {name} SET default_transaction_isolation = 'repeatable read'")
        )
    with closing(Service(url)) as service, service.database.write() as connection:
        assert connection.scalar(text("SHOW default_transaction_isolation")) == "repeatable read"
        assert connection.scalar(text("SHOW transaction_isolation")) == "read committed"
