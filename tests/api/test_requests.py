"""Requests as real clients send them, well formed or not."""

import json
import shutil
import subprocess

import pytest

from tests.harness.server import ADMIN
from tests.harness.trials import SIMPLE

JSON = "application/json"
BODY = {"key": "new", "at": "2026-03-02T09:00:00Z", "state": {"x": 1}}
FIRST = BODY | {"key": "first", "at": "2026-03-01T09:00:00Z"}
OUTCOME = {"outcome": {"utility": 2}}
CASES = [
    (201, "p/decisions", BODY, JSON),
    (201, "a%2Fb%20%C3%A9/decisions", BODY, f"{JSON}; charset=utf-8"),
    (200, "p/decisions", FIRST, JSON),
    (201, "p/observations", BODY | {"action": "none"}, JSON),
    (200, "p/decisions/first/outcome", OUTCOME, JSON),
    (404, "p/decisions/other/outcome", OUTCOME, JSON),
    (409, "p/decisions", FIRST | {"state": {"x": 2}}, JSON),
    (422, "p/decisions", BODY | {"state": {"x": "high"}}, JSON),
    (422, "p/decisions", BODY | {"available": "no"}, JSON),
    (422, "p/decisions", BODY | {"action": "none"}, JSON),
    (422, "p/decisions", BODY, "text/plain"),
    (422, "p/decisions", [], JSON),
    (422, "p/decisions", b"{", JSON),
    (422, "p/decisions", b"", JSON),
    (422, "%20p/decisions", BODY, JSON),
    (422, "p" * 129 + "/decisions", BODY, JSON),
    (413, "p/decisions", b" " * 2**21, JSON),
]


JAVA = """
import java.net.URI;
import java.net.http.*;

class Ask {
    public static void main(String[] given) throws Exception {
        var request = HttpRequest.newBuilder(URI.create(given[0]))
            .header("Authorization", "Bearer " + given[1])
            .header("Content-Type", "application/json")
            .POST(HttpRequest.BodyPublishers.ofString(given[2])).build();
        var client = HttpClient.newHttpClient();
        var text = HttpResponse.BodyHandlers.ofString();
        for (int n = 0; n < 2; n++) System.out.println(client.send(request, text).statusCode());
    }
}
"""


@pytest.mark.parametrize(("status", "path", "body", "kind"), CASES, ids=range(len(CASES)))
def test_an_apps_request_gets_its_status(sqlite_server, status, path, body, kind):
    study, http = sqlite_server.study(SIMPLE), sqlite_server.http
    http.post(f"{study}/patients/p/decisions", json=FIRST)
    reply = http.request(
        "PUT" if path.endswith("outcome") else "POST",
        f"{study}/patients/{path}",
        content=body if isinstance(body, bytes) else json.dumps(body),
        headers={"content-type": kind},
    )
    assert (reply.status_code, "detail" in reply.json()) == (status, status >= 400)


def test_an_offer_of_http2_does_not_lose_the_body(sqlite_server):
    offer = {
        "Connection": "Upgrade, HTTP2-Settings",
        "Upgrade": "h2c",
        "HTTP2-Settings": "AAMAAABk",
    }
    path = f"{sqlite_server.study(SIMPLE)}/patients/p/decisions"
    replies = [sqlite_server.http.post(path, json=BODY, headers=offer) for _ in range(2)]
    assert [one.status_code for one in replies] == [201, 200]


@pytest.mark.skipif(not shutil.which("javac"), reason="no Java compiler on PATH")
def test_javas_own_client_gets_a_decision(sqlite_server, tmp_path):
    (source := tmp_path / "Ask.java").write_text(JAVA)
    url = f"{sqlite_server.url}{sqlite_server.study(SIMPLE)}/patients/p/decisions"
    said = subprocess.check_output(["java", source, url, ADMIN, json.dumps(BODY)], text=True)
    assert said.split() == ["201", "200"]


def test_every_route_names_a_key_that_it_does_not_know(sqlite_server):
    study, http = sqlite_server.study(SIMPLE), sqlite_server.http
    http.post(f"{study}/patients/p/decisions", json=FIRST)
    token = http.post(f"{study}/tokens", json={"role": "app"}).json()["id"]
    places = {"study": study.rpartition("/")[2], "patient": "p", "key": "first", "version": 0}
    routes = [
        (method, path.format(**places, id=token))
        for path, methods in http.get("/openapi.json").json()["paths"].items()
        for method in methods.keys() - {"get"}
        if "{study}" in path and not path.endswith("/imports")
    ]
    assert len(routes) > 15
    # Erasing and completing come last, since they end what the others need.
    for method, path in sorted(
        routes, key=lambda one: (one[1].endswith("complete"), one[0] == "delete")
    ):
        reply = http.request(method, path, json={"untill": 1})
        named = "untill" in reply.text + reply.headers.get("vlearn-ignored", "")
        assert named or reply.status_code >= 400, (method, path)
    assert "ignored" not in http.get(study).json()
