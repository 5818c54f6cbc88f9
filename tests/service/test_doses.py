"""No dose that the rules should have barred, however the phone and its network behave."""

import tempfile
from collections import Counter
from contextlib import closing
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule
from sqlalchemy import text

from tests.harness.clock import clock  # noqa: F401
from tests.harness.trials import START, create, hour
from vlearn.errors import Conflict, InvalidInput
from vlearn.messages import (
    DecisionRequest,
    Enrolment,
    ObservationRequest,
    OutcomeRequest,
    QueueRequest,
    ScheduleRequest,
)
from vlearn.service import studies
from vlearn.service.access import COMMAND_LINE as ADMIN
from vlearn.service.audit import audit
from vlearn.service.context import Service
from vlearn.service.decisions import observations, schedules
from vlearn.service.decisions.decide import Ask, decide
from vlearn.service.decisions.outcomes import Report, record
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


def test_a_key_that_comes_back_after_a_day_is_no_retry(service, clock):  # noqa: F811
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


def test_observations_from_before_a_withdrawal_are_accepted(service, clock):  # noqa: F811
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


class Phone(RuleBasedStateMachine):
    """A model of what the service has been told, which is kept apart from the service's own."""

    ZONE = ZoneInfo("America/New_York")

    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.service = Service(f"sqlite:///{self.folder.name}/doses.db")
        self.cap, self.gap, self.paused = 3, 2, False
        derived = {"mood": {"mean": "outcome.utility", "decay": 0.8, "first": 0}}
        state = {"x": {"lags": 1, "missing": "last"}}
        create(self.service, rules=self.limits(), randomization=EAGER, derived=derived, state=state)
        participation.enrol(self.service, ADMIN, "simple", "a", Enrolment(timezone=self.ZONE.key))
        self.now = START + timedelta(5)
        self.told, self.asked, self.ahead, self.queue = {}, [], [], []

    def limits(self):
        return {"treat": {"max_per_day": self.cap, "min_gap": f"{self.gap}h"}}

    def drew(self, reply):
        """Check a new draw against all that the service knows, and then add it."""
        others = [
            at for key, (at, action) in self.told.items() if action == "treat" and key != reply.key
        ]
        if reply.action == "treat":
            days = Counter(at.astimezone(self.ZONE).date() for at in others)
            assert not self.paused
            assert days[reply.at.astimezone(self.ZONE).date()] < self.cap
            assert all(abs(at - reply.at) >= timedelta(hours=self.gap) for at in others)
        self.told[reply.key] = reply.at, reply.action

    @rule(minutes=st.sampled_from([7, 50, 121, 600]), back=st.sampled_from([0, 0, 0, 95, 400]))
    def decide(self, minutes, back):
        self.now += timedelta(minutes=minutes)
        fields = {
            "key": f"k{len(self.asked)}",
            "at": self.now - timedelta(minutes=back, seconds=len(self.asked)),
        }
        self.asked.append((fields, reply := ask(self.service, **fields)))
        if not isinstance(reply, Conflict):
            for entry in [
                one for one in self.ahead if abs(one.at - reply.at) <= timedelta(minutes=15)
            ][:1]:
                self.ahead.remove(entry)
                del self.told[entry.key]
            self.drew(reply)

    @precondition(lambda self: self.asked)
    @rule(back=st.integers(1, 3), given=st.sampled_from([None, "none", "treat"]))
    def retry_or_fall_back(self, back, given):
        fields, first = self.asked[-min(back, len(self.asked))]
        if isinstance(first, Conflict):
            return
        again = ask(self.service, **fields, **({"action": given} if given else {}))
        if isinstance(again, Conflict):
            assert again.code == "fell_back"
        elif given:
            self.told[first.key] = first.at, given
        else:
            assert again == first

    @precondition(lambda self: self.asked)
    @rule(back=st.integers(1, 4), utility=st.integers(0, 9))
    def report(self, back, utility):
        key = self.asked[-min(back, len(self.asked))][0]["key"]
        record(
            self.service,
            "simple",
            [Report(ADMIN, "a", key, OutcomeRequest(outcome={"utility": utility}))],
        )

    @rule(action=st.sampled_from(["none", "treat"]))
    def act_offline(self, action):
        self.now += timedelta(minutes=37, milliseconds=1)
        self.queue.append({"at": self.now, "state": {"x": 2}, "action": action})

    @precondition(lambda self: not self.ahead)
    @rule(hours=st.sampled_from([1, 3]))
    def schedule(self, hours):
        times = [self.now + timedelta(hours=hours * step, microseconds=1) for step in range(1, 5)]
        request = ScheduleRequest(entries=[{"at": at, "state": {"x": 0}} for at in times])
        self.ahead = list(
            schedules.schedule(self.service, ADMIN, "simple", "a", request)[0].entries
        )
        for entry in self.ahead:
            self.drew(entry)

    @rule()
    def send_the_queue(self):
        followed = [one for one in self.ahead if one.at <= self.now]
        self.ahead = self.ahead[len(followed) :]
        self.queue += [{"at": one.at, "state": {"x": 3}, "action": one.action} for one in followed]
        request = QueueRequest(observations=self.queue[::-1])
        for answer in observations.store(self.service, ADMIN, "simple", "a", request).answers:
            assert answer.status == 201
            self.told[answer.observation.key] = answer.observation.at, answer.observation.action
        self.queue = []

    @rule(paused=st.booleans())
    def pause(self, paused):
        participation.set_status(
            self.service, ADMIN, "simple", "a", "paused" if paused else "active"
        )
        self.paused = paused

    @rule(cap=st.integers(1, 4), gap=st.integers(1, 4))
    def amend(self, cap, gap):
        if not self.ahead:  # What is on the phone was drawn under the rules of its time.
            self.cap, self.gap = cap, gap
            studies.amend(self.service, ADMIN, "simple", {"rules": self.limits()})

    def teardown(self):
        with self.folder, closing(self.service):
            assert audit(self.service, "simple").differences == []


test_no_drawn_dose_breaks_a_cap_or_a_gap = Phone.TestCase
test_no_drawn_dose_breaks_a_cap_or_a_gap.settings = settings(
    max_examples=30, stateful_step_count=40
)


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
