"""The short way for a known token gives the answers of the ordinary routes."""

import asyncio
import json
from contextlib import closing

import httpx
import pytest
from starlette.middleware import Middleware

from tests.harness.server import ADMIN, bearer
from tests.harness.trials import SIMPLE
from vlearn.api.app import create_app
from vlearn.service.context import Service

STUDY = "/v1/studies/express"
JSON = "application/json"
# Unavailable, so that the answer does not depend on the draw.
BODY = {"key": "new", "at": "2026-03-02T09:00:00Z", "state": {"x": 1}, "available": False}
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


async def answer(folder, path, body, kind, *, known):
    """A request's status and reply in a new study, and whether it reached FastAPI's routes."""
    routed = []

    def noting(inner):
        async def call(scope, receive, send):
            routed.append(scope["path"])
            await inner(scope, receive, send)

        return call

    with closing(Service(f"sqlite:///{folder}/{known}.db", ADMIN)) as service:
        app = create_app(service)
        app.user_middleware.append(Middleware(noting))
        http = httpx.AsyncClient(
            transport=httpx.ASGITransport(app), base_url="http://app", headers=bearer(ADMIN)
        )
        await http.post("/v1/studies", json=SIMPLE | {"name": "express"})
        await http.post(f"{STUDY}/patients/p/decisions", json=FIRST)
        if not known:
            app.state.callers.clear()
        routed.clear()
        reply = await http.request(
            "PUT" if path.endswith("outcome") else "POST",
            f"{STUDY}/patients/{path}",
            content=body if isinstance(body, bytes) else json.dumps(body),
            headers={"content-type": kind},
        )
    return (reply.status_code, reply.headers, reply.json()), bool(routed)


@pytest.mark.parametrize(("status", "path", "body", "kind"), CASES, ids=range(len(CASES)))
def test_both_ways_answer_alike(tmp_path, status, path, body, kind):
    ordinary, routed = asyncio.run(answer(tmp_path, path, body, kind, known=False))
    assert (ordinary[0], routed) == (status, True)
    short = asyncio.run(answer(tmp_path, path, body, kind, known=True))
    assert short == (ordinary, status >= 400)
