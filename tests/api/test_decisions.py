"""What an app sees, over real HTTP."""

import json
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from urllib.parse import quote

import pytest

from tests.harness.server import bearer
from tests.harness.trials import SIMPLE, hour

INSULIN = {
    "actions": ["none", "insulin"],
    "previous_actions": 1,
    "timezone": "Europe/Paris",
    "state": {
        "glucose": {"unit": "mg/dL", "min": 20, "max": 600, "lags": 1},
        "steps": {"min": 0, "missing": "last"},
        "place": {"levels": ["home", "work"], "missing": "home"},
    },
    "rules": {"insulin": {"when": "glucose > 90"}},
    "randomization": {"start": {"none": 0.7, "insulin": 0.3}},
    "learning": {"automatic": False},
}
STATE = {"glucose": 229, "steps": 40, "place": "home"}


@pytest.fixture
def study(server):
    return server.study(INSULIN)


@pytest.fixture
def post(server, study):
    def send(route="decisions", patient="p17", **body):
        path = f"{study}/patients/{quote(patient, safe='')}/{route}"
        return server.http.post(path, json={"state": STATE} | body)

    return send


@pytest.fixture
def history(server, study):
    return lambda patient="p17": server.http.get(f"{study}/patients/{patient}/decisions").json()[
        "items"
    ]


def refusal(reply):
    assert reply.headers["content-type"] == "application/problem+json"
    return reply.status_code, reply.json()["field"]


def test_a_decision_is_answered_and_stored_with_its_probability(post, history):
    reply = post(key="mon-0900", at="2026-03-02T09:00:00+01:00")
    action = reply.json()["action"]
    assert reply.status_code == 201
    assert reply.json() == {
        "key": "mon-0900",
        "at": "2026-03-02T08:00:00Z",
        "action": action,
        "probability": {"none": 0.7, "insulin": 0.3}[action],
        "probabilities": {"none": 0.7, "insulin": 0.3},
        "policy": {"source": "start", "universal": None, "personal": None, "epsilon": 1.0},
    }
    [stored] = history()
    assert stored.items() >= reply.json().items()
    assert stored["inputs"] == STATE | {"glucose_lag1": 229, "action_lag1": "none"}


def test_a_retry_gets_the_same_answer_and_another_body_a_conflict(post, history):
    first = post(key="k")
    again = post(key="k", state={"place": "home", "steps": 40.0, "glucose": 229})
    assert (again.status_code, again.content) == (200, first.content)
    assert refusal(post(key="k", state=STATE | {"steps": 41})) == (409, "key")
    assert refusal(post(key="other", at=first.json()["at"])) == (409, "at")
    assert len(history()) == 1


def test_the_time_is_the_key_if_there_is_none(server, study, post):
    assert post(at="2026-03-02T09:00:00+01:00").json()["key"] == "2026-03-02T08:00:00Z"
    assert post(at="2026-03-02T08:00:00Z").status_code == 200
    path = f"{study}/patients/p17/decisions/2026-03-02T08%3A00%3A00Z/outcome"
    assert server.http.put(path, json={"outcome": {"utility": 1}}).status_code == 200
    assert post().status_code == 422


def test_a_malformed_state_is_refused_by_name_and_nothing_is_stored(server, study, post):
    for change, field, words in [
        ({"glucose": None}, "state.glucose", "missing"),
        ({"glucose": "229"}, "state.glucose", "not a number"),
        ({"glucose": True}, "state.glucose", "not a number"),
        ({"glucose": [229]}, "state.glucose", "list"),
        ({"glucose": 12.7}, "state.glucose", "mg/dL"),
        ({"glucos": 229}, "state.glucos", "did you mean 'glucose'"),
        ({"place": "Work"}, "state.place", "did you mean 'work'"),
        ({"steps": None}, "state.steps", "no earlier value"),
    ]:
        reply = post(key="k", state=STATE | change)
        assert refusal(reply) == (422, field)
        assert words in reply.json()["detail"]
    assert server.http.get(f"{study}/patients").json()["items"] == []


def test_a_missing_value_follows_the_studys_rule(post, history):
    first = post(at=hour(0), state=STATE | {"place": "work"}).json()
    post(at=hour(1), state={"glucose": 100, "steps": None})
    latest = history()[-1]
    assert latest["state"] == {"glucose": 100}
    assert latest["inputs"] == {
        **{"glucose": 100, "glucose_lag1": 229, "steps": 40, "place": "home"},
        "action_lag1": first["action"],
    }


def test_a_body_that_is_not_sound_json_is_refused(server, study):
    state = '{"key": "k", "state": {"steps": 1, "glucose": %s}}'
    bodies = [state % number for number in ("NaN", "Infinity", "1e999", "9" * 400, "9" * 5000)]
    bodies += ["", "{", "[]", "[" * 100_000, b"\xff\xfe\xfd", state % '"\\ud800"']
    bodies += ['{"key": "k", "state": {"\\ud800\\u0000": 1}}', '{"\\ud800": 1}']
    path, headers = f"{study}/patients/p/decisions", {"Content-Type": "application/json"}
    for body in bodies:
        assert refusal(server.http.post(path, content=body, headers=headers))[0] == 422, body[:50]
    assert "Content-Type" in server.http.post(path, content=state % 100).json()["detail"]
    large = json.dumps({"key": "k", "state": {"x": "x" * 2**20}}).encode()
    for content in (large, iter([large])):
        assert refusal(server.http.post(path, content=content, headers=headers))[0] == 413


def test_times_must_name_one_moment(post):
    ahead = (datetime.now(UTC) + timedelta(days=800)).isoformat()
    for at, words in [
        ("2026-03-02T09:00:00????", "zone"),
        (ahead, "clock"),
        ("1970-01-01T00:00:00Z", "clock"),
        ("0001-01-01T00:00:00+14:00", "clock"),
        ("2025-10-26T02:30:00", "offset"),
        (1772438400, "write"),
    ]:
        assert refusal(reply := post(at=at)) == (422, "at")
        assert words in reply.json()["detail"]
    assert post(at="2026-03-02T09:00:00").json()["at"] == "2026-03-02T08:00:00Z"
    twice = [post(at=f"2025-10-26T02:30:00+0{offset}:00").json()["at"] for offset in (2, 1)]
    assert twice == ["2025-10-26T00:30:00Z", "2025-10-26T01:30:00Z"]


def test_barred_unavailable_and_paused_moments_get_the_first_action(server, study, post, history):
    certain = {"none": 1.0, "insulin": 0.0}
    assert post(at=hour(0), state=STATE | {"glucose": 90}).json()["probabilities"] == certain
    assert post(at=hour(1), available=False).json()["probabilities"] == certain
    for number, whose in enumerate([study, f"{study}/patients/p17"], start=1):
        server.http.post(f"{whose}/pause")
        assert post(at=hour(2 * number)).json()["probabilities"] == certain
        server.http.post(f"{whose}/resume")
        assert post(at=hour(2 * number + 1)).json()["probabilities"]["insulin"] == 0.3
    assert [row["paused"] for row in history()] == [False, False, True, False, True, False]


def test_an_outcome_is_accepted_once_and_a_correction_keeps_the_old(server, study, post, history):
    post(key="k")
    path = f"{study}/patients/p17/decisions/k/outcome"
    for utility in (1.5, 1.5, 2.5):
        reply = server.http.put(path, json={"outcome": {"utility": utility}, "delivered": True})
        assert reply.json() == {"key": "k", "outcome": {"utility": utility}, "delivered": True}
    for empty in ({}, {"outcome": {}}, {"outcome": {"utility": None}}):
        assert refusal(server.http.put(path, json=empty)) == (422, "outcome")
    assert server.http.put(path.replace("/k/", "/j/"), json={"delivered": True}).status_code == 404
    [row] = history()
    assert row["outcome"] == {"utility": 2.5}
    assert [old["outcome"] for old in row["replaced_outcomes"]] == [{"utility": 1.5}]


def test_an_observation_is_checked_and_put_in_time_order(post, history):
    post(at=hour(5))
    for wrong in ({"action": "5"}, {"probability": 0}, {"probability": 7}):
        reply = post("observations", at=hour(1), **{"action": "insulin"} | wrong)
        assert refusal(reply) == (422, *wrong)
    statuses = [post("observations", at=hour(1), action="insulin").status_code for _ in range(2)]
    assert statuses == [201, 200]
    assert refusal(post(at=hour(1))) == (409, "key")
    assert [row["source"] for row in history()] == ["observation", "decision"]


def test_a_patients_name_is_any_text(server, study, post):
    names = ["007", "7", "site/12", "site%2F12", "Zoë 李", "<script>", "a'; DROP TABLE x--"]
    assert [post(patient=name, key="k").status_code for name in names] == [201] * len(names)
    assert [one["name"] for one in server.http.get(f"{study}/patients").json()["items"]] == names
    for name in ("a\0b", " a", "a" * 129):
        assert refusal(post(patient=name, key="k")) == (422, "patient")


def test_closed_enrolment_and_withdrawal(server, study, post):
    server.http.post(f"{study}/revisions", json={"enrolment": "closed"})
    assert refusal(post(key="k")) == (404, "patient")
    assert [server.http.put(f"{study}/patients/p17").status_code for _ in range(2)] == [201, 200]
    first = post(key="k")
    server.http.post(f"{study}/patients/p17/withdraw")
    assert refusal(post(key="later")) == (409, "patient")
    assert post(key="k").content == first.content


def test_a_revoked_token_stops_at_once(server, study):
    for route, method, body in [
        ("decisions", "POST", {"key": "k", "state": STATE}),
        ("decisions", "POST", {"key": "k"}),
        ("decisions/k/outcome", "PUT", {"delivered": True}),
    ]:
        token = server.http.post(f"{study}/tokens", json={"role": "app"}).json()
        headers, patient = bearer(token["token"]), f"{study}/patients/p"
        good = server.http.post(
            f"{patient}/decisions", json={"key": "k", "state": STATE}, headers=headers
        )
        assert good.is_success
        server.http.delete(f"{study}/tokens/{token['id']}")
        late = server.http.request(method, f"{patient}/{route}", json=body, headers=headers)
        assert late.status_code == 401


def test_two_hundred_requests_at_once_are_all_answered(server):
    study = server.study(SIMPLE)

    def call(number):
        patient = f"{study}/patients/p{number % 50}"
        made = server.http.post(
            f"{patient}/decisions", json={"at": hour(number), "state": {"x": 1}}
        )
        return made.status_code, server.http.get(f"{patient}/policy").status_code

    with ThreadPoolExecutor(200) as pool:
        assert set(pool.map(call, range(200))) == {(201, 200)}


def test_states_names_and_tokens_stay_out_of_the_log(server, study):
    token = server.token(study, "clinician")
    query = "state.glucose=231.0625&state.steps=secret-steps"
    server.http.put(f"{study}/patients/secret-name")
    server.http.get(f"{study}/patients/secret-name/policy?{query}", headers=bearer(token))
    server.http.get("/healthz")
    text = server.log.read_text()
    lines = [json.loads(line) for line in text.splitlines() if line.startswith("{")]
    assert any(
        line.get("route", "") == "/v1/studies/{study}/patients/{patient}/policy" for line in lines
    )
    assert not any(secret in text for secret in ("231.0625", "secret-", token))
