"""The service makes each patient's decisions itself, once each and never late."""

from datetime import timedelta
from itertools import islice

import pytest
from scipy import stats

from tests.delivery.running import ALL, NO_APP, PHONE, alerts, begin, enrol, history, statuses, work
from tests.harness.trials import SIMPLE, create
from vlearn.errors import Forbidden, InvalidInput
from vlearn.service import studies
from vlearn.service.access import COMMAND_LINE, Caller
from vlearn.service.audit import audit
from vlearn.service.delivery import contacts, outbox, rounds, sender, timetable
from vlearn.service.patients import participation
from vlearn.study import Study
from vlearn.study.protocol.timetable import slots

DRY = {"channel": "sms", "dry_run": True}


def run(service, clock, hours, every=30):
    for _ in range(hours * 60 // every):
        clock.advance(minutes=every)
        work(service)


@pytest.mark.parametrize(
    ("start", "utc"),
    [
        ("2026-03-28T00:00Z", ["28T01:30", "28T08:00", "29T01:30", "29T07:00"]),  # 02:30 is skipped
        ("2026-10-24T00:00Z", ["24T00:30", "24T07:00", "25T00:30", "25T08:00"]),  # and repeated
    ],
)
def test_each_moment_comes_once_across_a_clock_change(service, clock, start, utc):
    clock.set(start)
    create(service, **NO_APP | {"timetable": {"times": ["09:00", "02:30"]}, "delivery": DRY})
    enrol(service, "p", timezone="Europe/Paris", contact={"phone": PHONE})
    run(service, clock, 40)
    assert [(f"{one.at:%dT%H:%M}", one.available) for one in history(service)] == [
        (at, True) for at in utc
    ]
    assert statuses(service) == ["dry_run"] * 4 and audit(service, "simple").differences == []


def test_sending_makes_way_for_a_crowd_of_decisions_and_does_not_stop(service, clock, monkeypatch):
    monkeypatch.setattr(timetable, "BATCH", 3)
    monkeypatch.setattr(sender, "AT_ONCE", 1)
    clock.set("2026-03-02T08:00Z")
    create(service, **NO_APP | {"timetable": {"times": ["09:00"]}, "delivery": DRY})
    for number in range(6):
        enrol(service, f"p{number}", contact={"phone": f"+1202555012{number}"})
    clock.advance(minutes=60)
    for done in (1, 6):
        timetable.decide_due(service, "simple")
        rounds.take_turn(service, sender.send_due, "simple")
        assert statuses(service).count("dry_run") == done


def test_no_text_comes_again_until_the_bank_is_used_up(service, clock):
    bank = [f"{letter} at {{hour}}" for letter in "abc"]
    begin(service, clock, messages={"treat": bank}, delivery=DRY)
    for _ in range(9):
        clock.advance(minutes=1)
        work(service)
        clock.advance(minutes=24 * 60 - 1)
    sent = [
        one.message["text"] for one in outbox.listing(service, COMMAND_LINE, "simple", ALL).items
    ]
    assert [sorted(sent[n : n + 3]) for n in (0, 3, 6)] == [["a at 9", "b at 9", "c at 9"]] * 3


def test_a_span_is_a_uniform_time_of_its_own_for_each_patient_and_day():
    seconds = [
        slot.at % 86400
        for patient in "abcdefghij"
        for slot in islice(slots(["12:00-14:00"], "UTC", b"secret", patient, 0), 100)
    ]
    assert (
        stats.kstest(seconds, "uniform", (12 * 3600, 7200)).pvalue > 0.01
        and len(set(seconds)) > 900
    )


def test_moments_missed_in_an_outage_are_unavailable_and_never_sent(service, clock, providers):
    begin(service, clock, max_clock_error="5m")
    clock.advance(days=2, minutes=9)
    assert "overdue_timetable" in alerts(service)
    work(service)
    assert [(one.available, one.action) for one in history(service)] == [
        (False, "none"),
        (False, "none"),
        (True, "treat"),
    ]
    assert len(providers.taken) == 1 and not alerts(service)
    assert audit(service, "simple").differences == []


def test_a_change_of_times_zone_or_protocol_repeats_no_moment(service, clock):
    begin(service, clock, delivery=DRY)
    run(service, clock, 1, every=10)
    enrol(service, "p", times=["11:00"])
    run(service, clock, 2, every=10)
    enrol(service, "p", times=None, timezone="Etc/GMT+5")
    run(service, clock, 3, every=10)
    assert len(history(service)) == 1
    studies.amend(service, COMMAND_LINE, "simple", {"timetable": {"times": ["09:00", "12:00"]}})
    run(service, clock, 3, every=10)
    assert [one.at.hour for one in history(service)] == [9, 17]


def test_pauses_withdrawals_and_the_end(service, clock):
    begin(service, clock, delivery=DRY, duration="5d")
    enrol(service, "unreachable")
    until = clock.now + timedelta(hours=30)
    participation.set_status(service, COMMAND_LINE, "simple", "p", "paused", until)
    with pytest.raises(Forbidden, match="only a coordinator can shorten"):
        phone, soon = Caller("patient", "phone", "simple", "p"), until - timedelta(hours=1)
        participation.set_status(service, phone, "simple", "p", "paused", soon)
    clock.advance(minutes=2)
    for change in (None, None, None, "withdrawn", "active", None, None):
        work(service)
        if change:
            participation.set_status(service, COMMAND_LINE, "simple", "p", change)
        clock.advance(days=1)
    assert [one.action for one in history(service)] == ["none", "none", "treat", "treat"]
    assert contacts.read(service, "simple", "p").next_decision_at is None
    assert not history(service, "unreachable")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"timetable": {"times": ["9am"]}}, "is not a time"),
        ({"timetable": {"times": ["22:00-02:00"]}}, "runs past midnight"),
        ({"timetable": {"times": ["12:00-14:00", "13:00"]}}, "overlap"),
        ({"timetable": {"times": ["09:00"], "late": "1h"}}, "longer than timetable.late"),
        ({"delivery": None}, "add \\[delivery\\]"),
        ({"messages": {}}, "no text to send for 'treat'"),
        ({"delivery": {"channel": "sms", "send_at": {"tret": "09:00"}}}, "did you mean 'treat'"),
        ({"state": {"x": {}}}, "no app sends it"),
        ({"replies": {"outcome": "utilty"}}, "did you mean 'utility'"),
        ({"replies": {}, "delivery": {"channel": "email"}}, "text messages only"),
    ],
)
def test_a_design_that_cannot_run_is_refused(changes, cause):
    with pytest.raises(InvalidInput, match=cause):
        Study.parse(SIMPLE | NO_APP | changes)
