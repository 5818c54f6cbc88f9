"""What happens to every request before it is routed: its path, its size and its log line."""

import logging
import time
from urllib.parse import unquote

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from vlearn import limits

logger = logging.getLogger("vlearn.requests")


def allow_file(request: Request) -> None:
    """Lift the limit on this request's body to that of a data file."""
    request.scope["body_limit"] = limits.FILE_BYTES


class Edge:
    def __init__(self, app: ASGIApp) -> None:
        self.app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self.app(scope, receive, send)
            return
        if scope["method"] == "HEAD":
            # The server still knows it as HEAD, and leaves out the body.
            scope = {**scope, "method": "GET"}
        if b"%" in scope["raw_path"]:
            scope["path"] = _keep_slashes_escaped(scope["raw_path"])
        began, status, received = time.perf_counter(), 500, 0
        declared = int(Headers(scope=scope).get("content-length", 0))

        async def limited_receive() -> Message:
            nonlocal received
            _check_size(scope, declared)
            message = await receive()
            received += len(message.get("body", b""))
            _check_size(scope, received)
            return message

        async def noting_send(message: Message) -> None:
            nonlocal status
            status = message.get("status", status)
            await send(message)

        try:
            await self.app(scope, limited_receive, noting_send)
        finally:
            # The route's pattern, not the address: that holds patients' names and states.
            route = getattr(scope.get("route"), "path_format", None)
            elapsed = round(1000 * (time.perf_counter() - began), 1)
            facts = {"method": scope["method"], "route": route, "status": status, "ms": elapsed}
            logger.info("request", extra=facts)


def _keep_slashes_escaped(raw_path: bytes) -> str:
    parts = (unquote(part) for part in raw_path.split(b"/"))
    return "/".join(part.replace("%", "%25").replace("/", "%2F") for part in parts)


def _check_size(scope: Scope, size: int) -> None:
    if size > (limit := scope.get("body_limit", limits.BODY_BYTES)):
        # FastAPI would turn any other exception into a 400 with no cause.
        raise HTTPException(413, f"the body is larger than {limit >> 20:,} MiB; send less at once")
