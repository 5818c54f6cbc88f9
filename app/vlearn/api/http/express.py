"""A short way to the routes that apps call, past FastAPI's routing and solving of parameters.

Those cost about as much as the decision itself. Only a success is answered here. Any other
request goes on to the ordinary route, which words the refusal; these routes are safe to repeat.
"""

import json
from contextlib import suppress

from fastapi import Request, Response
from fastapi.routing import APIRoute
from pydantic import ConfigDict, validate_call
from starlette.routing import Match
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from vlearn import limits
from vlearn.api.guard import admit_remembered
from vlearn.api.routes import for_apps
from vlearn.errors import VlearnError

_validated = validate_call(config=ConfigDict(arbitrary_types_allowed=True))
_ROUTES = [
    (route, _validated(route.endpoint))
    for route in for_apps.router.routes
    if isinstance(route, APIRoute)
]


class Express:
    def __init__(self, app: ASGIApp) -> None:
        self.app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        taken: list[Message] = []

        async def from_the_start() -> Message:
            return taken.pop() if taken else await receive()

        reply = None
        with suppress(VlearnError, ValueError, RecursionError):
            reply = await _answer(scope, receive, taken)
        await (reply or self.app)(scope, from_the_start, send)


async def _answer(scope: Scope, receive: Receive, taken: list[Message]) -> Response | None:
    """The reply to a known app's request, if its body comes in one piece."""
    for route, endpoint in _ROUTES:
        match, found = route.matches(scope)
        if match is not Match.FULL:
            continue
        scope["route"] = route  # for the log
        request = Request({**scope, **found})
        size = int(request.headers.get("content-length", 0))
        if _is_json(request) and 0 < size <= limits.BODY_BYTES and admit_remembered(request):
            taken.append(message := await receive())
            if len(message.get("body", b"")) == size:
                body = json.loads(message["body"])
                reply: Response = await endpoint(request, **request.path_params, body=body)
                return reply
    return None


def _is_json(request: Request) -> bool:
    return request.headers.get("content-type", "").partition(";")[0] == "application/json"
