"""What becomes of a scheduled moment never depends on what was drawn for it."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

import vlearn
from tests.harness.server import ADMIN
from tests.harness.trials import SIMPLE, START
from vlearn.errors import Conflict, InvalidInput, NotFound

EAGER = {"start": {"none": 0.001, "treat": 0.999}, "floor": 0.001}


class Phone:
    def __init__(self, server, **keys):
        self.server, self.path = server, server.study(SIMPLE | keys)
        self.client, self.study = vlearn.Client(server.url, ADMIN), self.path.rpartition("/")[2]

    def schedule(self, hours, patient="a"):
        entries = [{"key": f"e{one}", "at": at(one), "state": {"x": 0}} for one in hours]
        return self.client.schedule(self.study, patient, entries)

    def ask(self, hour, key=None, patient="a"):
        return self.client.decide(self.study, patient, {"x": 0}, at=at(hour), key=key)

    def queue(self, entries, patient="a"):
        return self.client.observe_all(
            self.study, patient, [{"state": {"x": 0}} | one for one in entries]
        )

    def rows(self, patient="a"):
        return self.server.http.get(f"{self.path}/patients/{patient}/decisions?limit=1000").json()[
            "items"
        ]

    def call(self, method, path, **body):
        return self.client.request(method, self.path + path, body)

    def amend(self, **keys):
        self.call("POST", "/revisions", **keys)


def at(hour):
    return START + timedelta(hours=hour)


@pytest.fixture
def make(server):
    phones = []
    yield lambda **keys: phones.append(Phone(server, **keys)) or phones[-1]
    for phone in phones:
        phone.client.close()
        assert server.audit(phone.study).differences == []


def test_a_live_request_before_an_entry_leaves_its_draw_alone(make):
    phone, hours = make(rules={"treat": {"min_gap": "1h"}}), range(0, 120, 4)
    for hour, entry in zip(hours, phone.schedule(hours), strict=True):
        assert phone.ask(hour - 0.5).probabilities == {"none": 1, "treat": 0}
        assert (phone.ask(hour).action, entry.probability) == (entry.action, 0.5)


def test_a_draw_that_is_held_back_is_learned_from_and_what_was_given_is_recorded(make):
    phone, rng, drawn = make(), np.random.default_rng(0), []
    for patient in "ab":
        queue = []
        for entry, busy in zip(
            phone.schedule(range(40), patient), rng.random(40) < 0.3, strict=True
        ):
            outcome = {"utility": rng.normal() / 10 - 5 * busy}
            given = "none" if busy else entry.action
            queue.append({"key": entry.key, "at": entry.at, "action": given, "outcome": outcome})
            drawn.append((entry.action, 0.5, given))
        phone.queue(queue, patient)
    rows = [row for patient in "ab" for row in phone.rows(patient)]
    assert [(r["action"], r["probability"], r["given"] or r["action"]) for r in rows] == drawn


def test_a_schedule_can_be_asked_for_again_after_a_live_request_took_an_entry(make):
    phone = make(rules={"treat": {"min_gap": "2h"}}, randomization=EAGER)
    drawn = phone.schedule(range(0, 12, 3))
    live = phone.ask(3.1, key="mine")
    assert phone.schedule(range(0, 12, 3)) == drawn
    phone.client.report(phone.study, "a", "e3", {"utility": 2})
    assert [(row["key"], row["outcome"]) for row in phone.rows()] == [(live.key, {"utility": 2})]
    phone.call("POST", "/patients/a/pause")
    assert [one.action for one in phone.schedule(range(0, 12, 3))[2:]] == ["none", "none"]


def test_two_phones_get_one_draw_and_one_row(make):
    phone, hours = make(), range(0, 20, 2)
    for hour, entry in zip(hours, phone.schedule(hours), strict=True):
        first, second = phone.ask(hour - 0.1, f"one{hour}"), phone.ask(hour + 0.1, f"two{hour}")
        assert (first.action, second, second.repeat) == (entry.action, first, True)
        assert phone.queue([{"key": entry.key, "at": entry.at, "action": entry.action}])[
            0
        ].observation
    assert len(phone.rows()) == len(hours)


def test_a_schedule_keeps_to_the_hours_of_a_new_time_zone(make):
    phone = make(rules={"treat": {"when": "8 <= clock.hour <= 21"}}, randomization=EAGER)
    phone.schedule(range(9, 21))
    phone.call("PUT", "/patients/a", timezone="Asia/Tokyo")
    treated = [one.at for one in phone.schedule(range(9, 21)) if one.probabilities["treat"]]
    assert [one.astimezone(ZoneInfo("Asia/Tokyo")).hour for one in treated] == [18, 19, 20, 21]


def test_an_outcome_for_an_entry_with_no_observation_is_told_the_cure(make):
    phone = make()
    phone.schedule([1])
    with pytest.raises(NotFound, match="send its observation first"):
        phone.client.report(phone.study, "a", "e1", {"utility": 1})


@pytest.mark.parametrize("delivered_first", [True, False])
def test_a_dose_that_may_have_been_given_counts(make, delivered_first):
    phone = make(rules={"treat": {"min_gap": "2h"}}, randomization=EAGER)
    hour = next(one for one in range(0, 99, 3) if phone.ask(one, f"k{one}").action == "treat")
    if delivered_first:
        phone.client.report(phone.study, "a", f"k{hour}", {}, delivered=True)
    [answer] = phone.queue([{"key": f"k{hour}", "at": at(hour), "action": "none"}])
    assert answer.status == (409 if delivered_first else 201)
    assert phone.ask(hour + 1).probabilities["treat"] == 0


def test_a_row_from_a_wrong_clock_does_not_end_a_patients_part(make):
    phone, wrong = make(duration="70d"), datetime.fromisoformat("2010-01-01T09:00:00Z")
    phone.ask(0)
    queue = [{"at": one, "action": "none"} for one in (wrong, wrong + timedelta(1), at(-30))]
    for patient in "ab":
        assert [one.status for one in phone.queue(queue, patient)] == [422, 422, 201]
        assert phone.ask(5, patient=patient).probability == 0.5
    with pytest.raises(InvalidInput, match="would move their start"):
        phone.client.observe(phone.study, "a", {"x": 0}, "none", at=at(-24 * 60))
    with pytest.raises(Conflict, match="completed their 70d"):
        phone.ask(24 * 70)


def test_a_huge_outcome_that_is_corrected_leaves_no_trace_in_a_sum(make):
    derived = {"total": {"sum": "outcome.utility", "first": 0}}
    phone = make(derived=derived, rules={"treat": {"when": "total < 50"}})
    for hour, value in enumerate([100, 2**63 - 1, 100, 100]):
        phone.client.report(phone.study, "a", phone.ask(hour, f"k{hour}").key, {"utility": value})
    phone.client.report(phone.study, "a", "k1", {"utility": 100})
    assert phone.ask(4).probabilities["treat"] == 0
    assert phone.rows()[-1]["inputs"]["total"] == 400


def test_a_patients_token_is_told_only_the_outcome_that_it_sent(make, server):
    phone = make()
    phone.client.report(phone.study, "a", phone.ask(0, "k").key, {"utility": 7})
    with vlearn.Client(server.url, server.token(phone.path, "patient", patient="a")) as client:
        assert client.report(phone.study, "a", "k", {}, delivered=True).outcome == {}
    assert phone.rows()[0]["outcome"] == {"utility": 7}


def test_a_queue_from_before_an_amendment_takes_the_earlier_value(make):
    phone = make()
    phone.ask(0)
    phone.amend(state={"x": {}, "mood": {"earlier": 3}})
    assert phone.queue([{"at": at(1), "action": "none"}])[0].status == 201
    assert phone.rows()[-1]["inputs"]["mood"] == 3
    with pytest.raises(InvalidInput, match=r"state\.mood: is missing"):
        phone.ask(2)


def test_a_late_queue_sees_the_history_that_it_would_have_seen_in_order(make):
    keys = {
        "state": {"x": {"lags": 2}},
        "derived": {"mood": {"mean": "outcome.utility", "decay": 0.9, "first": 0}},
        "rules": {"treat": {"budget_per_day": 2}},
    }
    rng = np.random.default_rng(0)
    rows = [
        {"at": at(3 * n), "state": {"x": x}, "outcome": {"utility": y}, "action": action}
        for n, (x, y) in enumerate(rng.normal(size=(60, 2)).tolist())
        for action in ["treat" if y > 0.5 else "none"]
    ]
    in_order, late = make(**keys), make(**keys)
    in_order.queue(rows)
    for part in (rows[:30] + rows[30::2], rows[31::2]):
        late.queue(part)
    for one, other in list(zip(in_order.rows(), late.rows(), strict=True))[31::2]:
        assert other["inputs"] == pytest.approx(one["inputs"])
    assert late.ask(200).probabilities == pytest.approx(in_order.ask(200).probabilities)


def test_the_audit_notices_an_app_that_reports_only_some_draws(sqlite_server):
    phone = Phone(sqlite_server)
    drawn = phone.schedule(range(200))
    phone.queue([{"at": one.at, "action": "treat"} for one in drawn if one.action == "treat"])
    own = [{"at": at(n), "action": "treat", "probability": 0.3} for n in range(60)]
    phone.queue(own, "b")
    found = sqlite_server.audit(phone.study)
    [difference], [warning] = found.differences, found.warnings
    assert "observations of a scheduled moment, 'treat' came up" in difference.detail
    assert "came up 60 times where the probabilities give 18" in warning
    phone.client.close()
