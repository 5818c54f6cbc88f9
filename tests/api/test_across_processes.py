"""Two services, each with its worker, on one database."""

import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import pairwise

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.harness import trials
from tests.harness.server import Server, wait_for
from tests.harness.trials import SIMPLE, hour
from vlearn.service.audit import audit
from vlearn.service.context import Service

EAGER = SIMPLE | {"randomization": {"start": {"none": 0.05, "treat": 0.95}}}


@pytest.fixture(scope="module", params=["sqlite", "postgres"])
def pair(request, tmp_path_factory):
    first = request.getfixturevalue(f"{request.param}_server")
    with Server(first.database_url, tmp_path_factory.mktemp("second")) as second:
        yield first, second


@pytest.fixture
def service(pair):
    with closing(Service(pair[0].database_url)) as opened:
        yield opened


def at_once(pair, requests):
    """POST each (path, body) at the same moment, to the two services in turn."""
    ready = threading.Barrier(len(requests))

    def send(number):
        path, body = requests[number]
        ready.wait()
        return pair[number % 2].http.post(path, json=body)

    with ThreadPoolExecutor(len(requests)) as pool:
        return list(pool.map(send, range(len(requests))))


def name_of(study):
    return study.rpartition("/")[2]


def test_sixteen_identical_requests_make_one_row_and_get_one_answer(pair):
    study = pair[0].study(SIMPLE)
    for patient, key in [("a", "first"), ("b", "first"), ("a", "second"), ("a", "third")]:
        request = (f"{study}/patients/{patient}/decisions", {"key": key, "state": {"x": 1}})
        replies = at_once(pair, [request] * 16)
        assert Counter(reply.status_code for reply in replies) == {201: 1, 200: 15}
        assert len({reply.content for reply in replies}) == 1
    assert len(pair[1].http.get(f"{study}/patients/a/decisions").json()["items"]) == 3


def test_sixteen_keys_for_one_moment_make_one_row(pair):
    path = f"{pair[0].study(SIMPLE)}/patients/a/decisions"
    bodies = [{"key": f"k{number}", "at": hour(0), "state": {"x": 1}} for number in range(16)]
    replies = at_once(pair, [(path, body) for body in bodies])
    assert Counter(reply.status_code for reply in replies) == {201: 1, 409: 15}


@pytest.mark.parametrize("rule", [{"max_per_day": 1}, {"max_per_day": 3}, {"min_gap": "5h"}])
def test_caps_and_gaps_hold_under_concurrent_requests(pair, service, rule):
    study = pair[0].study(EAGER | {"rules": {"treat": rule}})
    for patient in "abc":
        path = f"{study}/patients/{patient}/decisions"
        replies = at_once(pair, [(path, {"at": hour(n), "state": {"x": 1}}) for n in range(20)])
        treated = [n for n, reply in enumerate(replies) if reply.json()["action"] == "treat"]
        if "max_per_day" in rule:
            assert len(treated) == rule["max_per_day"]
        else:
            assert treated
            assert all(later - earlier >= 5 for earlier, later in pairwise(treated))
    assert audit(service, name_of(study)).differences == []


def test_two_workers_make_one_fit_and_it_serves_everywhere_once_it_is_active(pair, service):
    study = pair[0].study(SIMPLE | {"learning": {"first_fit_after": 14}})

    def serving(key):
        requests = [
            (f"{study}/patients/{one}/decisions", {"key": key, "state": {"x": 1}}) for one in "ab"
        ]
        return [reply.json()["policy"]["universal"] for reply in at_once(pair, requests)]

    def fits():
        return pair[1].http.get(f"{study}/fits").json()["items"]

    assert serving("before") == [None, None]
    trials.run_hours(service, range(14), study=name_of(study))
    wait_for(lambda: any(fit["finished_at"] for fit in fits()))
    assert serving("after") == [1, 1]
    assert [(fit["trigger"], fit["promotion"]) for fit in fits()] == [("data", "active")]
    assert pair[0].refit(study)["promotion"] == "active"
    assert serving("refitted") == [2, 2]
    pair[1].http.post(f"{study}/policies/1/activate")
    assert serving("rolled-back") == [1, 1]


def test_imports_pauses_and_decisions_overlap_without_a_locked_database(pair, service):
    study = pair[0].study(SIMPLE | {"previous_actions": 1})

    def upload(number):
        rows = (f"p{n % 4},{hour(-1 - n - 1000 * number)},{n},none,0.5,1" for n in range(1000))
        content = "\n".join(["patient,time,x,action,probability,utility", *rows])
        return pair[number % 2].http.post(f"{study}/imports", content=content).status_code

    statuses = []
    with ThreadPoolExecutor() as pool:
        uploads, rounds = [pool.submit(upload, number) for number in range(2)], 0
        while rounds < 2 or not all(one.done() for one in uploads):
            body = {"at": hour(rounds := rounds + 1), "state": {"x": 1}}
            requests = [(f"{study}/patients/p{n}/decisions", body) for n in range(6)]
            requests += [(f"{study}/{change}", None) for change in ("pause", "resume")]
            statuses += [reply.status_code for reply in at_once(pair, requests)]
    assert [one.result() for one in uploads] == [201, 201]
    assert Counter(statuses) == {201: 6 * rounds, 200: 2 * rounds}
    report = audit(service, name_of(study))
    assert (report.derived, report.not_drawn, report.differences) == (6 * rounds, 2000, [])


def test_every_process_gives_the_same_metrics(pair):
    study = pair[0].study(SIMPLE)
    bodies = [{"key": "k", "state": {"x": 1}}] * 4 + [{"key": "k", "state": {"x": None}}] * 2
    at_once(pair, [(f"{study}/patients/p{n}/decisions", body) for n, body in enumerate(bodies)])
    for server in pair:
        found = {
            (sample.name, sample.labels.get("kind")): sample.value
            for family in text_string_to_metric_families(server.http.get("/metrics").text)
            for sample in family.samples
            if sample.labels["study"] == name_of(study)
        }
        assert found["vlearn_decisions", None] == found["vlearn_patients", None] == 4
        assert found["vlearn_refused_requests", None] == 2
        assert found["vlearn_alerts", "refused_requests"] == 1
        assert found["vlearn_alerts", "failed_fit"] == 0
        [alert] = server.http.get(f"{study}/health").json()["alerts"]
        assert (alert["kind"], alert["subject"], alert["count"]) == (
            "refused_requests",
            "state.x",
            2,
        )
