"""Phones that draw a schedule, go offline, and send their queue."""

from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import numpy as np
import pytest

from tests.harness.server import ADMIN
from tests.harness.trials import SIMPLE, START
from vlearn import Client
from vlearn.errors import Conflict

STUDY = SIMPLE | {
    "rules": {"treat": {"max_per_day": 2, "min_gap": "5h"}},
    "randomization": {"start": {"none": 0.7, "treat": 0.3}},
}
WEEK = [START + timedelta(days=day, hours=at) for day in range(7) for at in (8, 12, 16, 22)]


@pytest.fixture
def phone(server):
    """A client, and the name of a new study."""
    with Client(server.url, ADMIN) as client:
        yield client, server.study(STUDY).rpartition("/")[2]


def entries(times, x=0, **more):
    return [{"at": at, "state": {"x": x}, **more} for at in times]


def history(client, study, patient):
    return client.request("GET", f"/v1/studies/{study}/patients/{patient}/decisions")["items"]


def test_a_week_offline_loses_nothing_and_keeps_its_probabilities(phone, server):
    client, study = phone

    def week(patient):
        drawn = client.schedule(study, patient, entries(WEEK))
        queue = [
            {"at": one.at, "state": {"x": 7}, "action": one.action, "outcome": {"utility": n}}
            for n, one in enumerate(drawn)
        ]
        first, again = (client.observe_all(study, patient, part) for part in (queue[:20], queue))
        assert [one.status for one in first + again] == [201] * 20 + [200] * 20 + [201] * 8
        rows = history(client, study, patient)
        assert [(row["action"], row["probability"], row["outcome"]["utility"]) for row in rows] == [
            (one.action, one.probability, n) for n, one in enumerate(drawn)
        ]
        assert {row["state"]["x"] for row in rows} == {7}
        return [(row["action"] == "treat", row["probabilities"]["treat"]) for row in rows]

    with ThreadPoolExecutor(4) as pool:
        treated, chance = np.transpose([*pool.map(week, map(str, range(20)))], (2, 0, 1))
    assert abs((treated - chance).sum()) < 4 * np.sqrt((chance * (1 - chance)).sum())
    days = treated.reshape(20, 7, 4)
    assert days.sum(axis=2).max() == 2
    assert not (days[..., :2] * days[..., 1:3]).any()
    assert server.audit(study).differences == []


def test_there_is_no_shopping_for_a_draw(phone, server):
    client, study = phone
    drawn = client.schedule(study, "a", entries(WEEK))
    rekeyed = [one | {"key": f"other-{n}"} for n, one in enumerate(entries(WEEK, x=9))]
    assert client.schedule(study, "a", rekeyed) == drawn
    with pytest.raises(Conflict, match="earlier schedule covers"):
        client.schedule(study, "a", entries([WEEK[3] + timedelta(hours=1)]))
    for one in drawn[:12]:
        live = client.decide(study, "a", {"x": 5}, at=one.at + timedelta(seconds=1))
        assert (live.action, live.probabilities) == (one.action, one.probabilities)
    assert server.audit(study).differences == []


def test_every_reported_draw_is_learned_from_and_a_bad_entry_holds_up_no_other(phone, server):
    client, study = phone
    first, second, third = client.schedule(study, "a", entries(WEEK[:9:4]))
    other = "treat" if second.action == "none" else "none"
    queue = [
        {"at": first.at, "state": {"x": 1}, "action": first.action, "probability": 0.99},
        {"at": second.at, "state": {"x": 1}, "action": other, "probability": 0.5},
        {"at": third.at, "state": {"x": "high"}, "action": "none"},
        {"state": {}},
    ]
    answers = client.observe_all(study, "a", queue)
    assert [one.status for one in answers] == [201, 201, 422, 422]
    assert (answers[1].observation.drawn, answers[2].problem.field) == (second.action, "state.x")
    assert [row["probability"] for row in history(client, study, "a")] == [
        first.probability,
        second.probability,
    ]

    client.request("POST", f"/v1/studies/{study}/patients/a/pause")
    [withheld] = client.schedule(study, "a", entries([third.at]))
    assert (withheld.action, withheld.probability) == ("none", 1)
    assert server.audit(study).differences == []
