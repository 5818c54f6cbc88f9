"""The webhook, against a receiver on loopback."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.harness.server import Command, wait_for
from tests.harness.trials import create, hour, run_hours
from vlearn.errors import InvalidInput
from vlearn.service.context import Service
from vlearn.service.monitoring import refusals, webhook


class Receiver(BaseHTTPRequestHandler):
    def do_POST(self):
        self.server.bodies.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        if self.server.status:
            self.send_response(self.server.status)
            self.send_header("Location", self.path)
            self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def hook():
    with ThreadingHTTPServer(("127.0.0.1", 0), Receiver) as server:
        server.bodies, server.status = [], 204
        server.url = f"http://127.0.0.1:{server.server_port}/secret-path"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


def sent(service, hook):
    """The subjects of the alerts that one check sends."""
    before = len(hook.bodies)
    webhook.send_new(service, hook.url)
    return [one["subject"] for body in hook.bodies[before:] for one in body["alerts"]]


def test_an_alert_is_sent_once_by_many_senders_and_names_nobody(service, database_url, hook):
    create(service)
    run_hours(service, [0], patients=["Ada Byron"])

    def send(_):
        with closing(Service(database_url)) as own:
            ready.wait()
            webhook.send_new(own, hook.url)

    ready = threading.Barrier(6)
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(send, range(6)))
    [body] = hook.bodies
    [alert] = body["alerts"]
    assert (body["study"], alert["kind"], alert["count"]) == ("simple", "silent_patients", 1)
    assert alert.keys() == {"id", "kind", "subject", "message", "count"}
    assert alert["message"] in body["text"]
    assert "Ada" not in json.dumps(body)


@pytest.mark.parametrize("status", [500, 307, None])
def test_a_failed_delivery_is_repeated_under_the_same_id(service, hook, clock, caplog, status):
    create(service)
    refusals.count(service, "simple", "at", "is wrong")
    hook.status = status
    assert [sent(service, hook) for _ in range(2)] == [["at"], []]
    assert "the webhook failed" in caplog.text
    hook.status = 200
    for expected in (["at"], []):
        clock.advance(minutes=6)
        assert sent(service, hook) == expected
    assert hook.bodies[0] == hook.bodies[1]


def test_only_news_is_sent(service, hook, clock):
    clock.set(hour(0))
    create(service)
    run_hours(service, [0], patients="ab")

    def at(number):
        clock.set(hour(number))
        return sent(service, hook)

    assert at(40) == []
    run_hours(service, [40], patients="b")
    assert at(49) == [None], "a has gone silent"
    assert at(50) == at(80) == [], "a still is"
    assert at(89) == [None], "so has b"
    run_hours(service, [89], patients="ab")
    assert at(91) == []
    assert at(140) == [None], "both have again"
    for field, expected in (("at", ["at"]), ("at", []), ("key", ["key"])):
        clock.advance(seconds=1)
        refusals.count(service, "simple", field, "is wrong")
        assert sent(service, hook) == expected


def test_a_worker_sends_alerts_and_keeps_the_address_out_of_its_log(tmp_path, hook):
    url, hook.status = f"sqlite:///{tmp_path}/vlearn.db", 500
    with closing(Service(url)) as service:
        create(service)
        refusals.count(service, "simple", "at", "is wrong")
    with Command(url, tmp_path, "worker", VLEARN_WEBHOOK_URL=hook.url) as worker:
        wait_for(lambda: "status 500" in worker.log.read_text())
    assert len(hook.bodies) == 1
    assert "secret-path" not in worker.log.read_text()


@pytest.mark.parametrize("url", ["secret-path", "ftp://127.0.0.1/secret", "http://", "http://[:x"])
def test_an_unusable_address_is_refused_without_being_quoted(monkeypatch, url):
    monkeypatch.setenv("VLEARN_WEBHOOK_URL", url)
    with pytest.raises(InvalidInput, match="VLEARN_WEBHOOK_URL is not usable") as refusal:
        webhook.watch()
    assert "secret" not in str(refusal.value)
