"""`vlearn.Client`, through a proxy that loses replies as a phone's network does."""

import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest

from tests.harness.postgres import free_port
from tests.harness.server import ADMIN
from tests.harness.trials import SIMPLE, hour
from vlearn import Client, errors


@pytest.fixture
def study(sqlite_server):
    return sqlite_server.study(SIMPLE).rpartition("/")[2]


@pytest.fixture
def flaky(sqlite_server):
    """Every request reaches the service. The first reply is cut off, and the second is a 503."""
    replies = []

    class Proxy(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            headers = {"Content-Type": "application/json"}
            replies.append(sqlite_server.http.post(self.path, content=body, headers=headers))
            if len(replies) > 1:
                self.send_response(503 if len(replies) == 2 else replies[-1].status_code)
                self.end_headers()
                self.wfile.write(replies[-1].content)

    with HTTPServer(("127.0.0.1", 0), Proxy) as proxy:
        threading.Thread(target=proxy.serve_forever, args=[0.01]).start()
        yield f"http://127.0.0.1:{proxy.server_port}", replies
        proxy.shutdown()


def test_lost_replies_do_not_double_a_decision(sqlite_server, study, flaky):
    url, replies = flaky
    with Client(url, ADMIN) as client:
        decision = client.decide(study, "a", {"x": 1})
    assert [reply.status_code for reply in replies] == [201, 200, 200] and decision.repeat
    [row] = sqlite_server.http.get(f"/v1/studies/{study}/patients/a/decisions").json()["items"]
    assert (row["key"], row["action"]) == (decision.key, decision.action)


def test_an_unreachable_service_is_given_up_on():
    client = Client(f"http://127.0.0.1:{free_port()}", ADMIN, retry_for=0.3)
    with client, pytest.raises(errors.Unavailable, match="same key") as failure:
        client.decide("simple", "a", {"x": 1})
    assert failure.value.key in str(failure.value)


@pytest.mark.parametrize("patient", ["..", "site/12?x#y", "Zoë"])
def test_each_call_reaches_the_patient_that_it_names(sqlite_server, study, patient):
    with Client(sqlite_server.url, ADMIN) as client:
        decision = client.decide(study, patient, {"x": np.float32(0.5)}, at=hour(1))
        outcome = client.report(study, patient, decision.key, {"utility": np.int64(2)})
        assert outcome.outcome == {"utility": 2} and not decision.repeat
        assert client.observe(study, patient, {"x": 3}, "treat", at=hour(2)).probability is None
        assert client.policy(study, patient).state == {"x": 3}
        [listed] = client.request("GET", f"/v1/studies/{study}/patients")["items"]
        assert (listed["name"], listed["decisions"]) == (patient, 2)


def test_a_refusal_is_raised_as_its_own_error(sqlite_server, study):
    with Client(sqlite_server.url, ADMIN) as client:
        client.decide(study, "a", {"x": 1}, key="k")
        for kind, field, call in [
            (errors.InvalidInput, "state.x", lambda: client.decide(study, "a", {"x": np.nan})),
            (errors.Conflict, "key", lambda: client.decide(study, "a", {"x": 2}, key="k")),
            (errors.NotFound, "study", lambda: client.decide("absent", "a", {"x": 1})),
        ]:
            with pytest.raises(kind) as refusal:
                call()
            assert refusal.value.field == field
        assert client.refit(study).status == "skipped"
    with Client(sqlite_server.url, "wrong") as stranger, pytest.raises(errors.Unauthenticated):
        stranger.policy(study)
