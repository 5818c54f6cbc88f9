"""uvicorn's HTTP, with the limits that it lacks: on headers, and on clients that stall."""

import asyncio
import json
import math
import re

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from vlearn.api.http.problems import MEDIA_TYPE, Problem

HEADER_BYTES = 64 << 10
REQUEST_SECONDS = 30  # for a whole request, and one more for each SLOWEST bytes of its body
SLOWEST = 10_000
REPLY_SECONDS = 60  # for a client to take the next part of a reply
CHECK_SECONDS = 5
# Java's client offers HTTP/2 with this header, and the parser would then drop the request's body.
_UPGRADE = re.compile(rb"\r\nupgrade:[^\r\n]*", re.IGNORECASE)

_TOO_LARGE = Problem(
    title="Request Header Fields Too Large",
    status=431,
    code="too_large",
    detail=f"the address and headers are larger than {HEADER_BYTES >> 10} KiB; send less",
    field=None,
)


class Protocol(HttpToolsProtocol):
    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._header_bytes, self._in_body = 0, False
        self._request_due = self.loop.time() + REQUEST_SECONDS
        self._reply_due = math.inf
        self._watch()

    def connection_lost(self, exc: Exception | None) -> None:
        self._watcher.cancel()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        self._header_bytes += len(data)
        if self._request_due == math.inf:
            self._request_due = self.loop.time() + REQUEST_SECONDS
        if not self._in_body:
            headers, *rest = data.partition(b"\r\n\r\n")
            data = b"".join([_UPGRADE.sub(b"", headers), *rest])
        super().data_received(data)
        if self._header_bytes > HEADER_BYTES and not self.transport.is_closing():
            body = json.dumps(dict(_TOO_LARGE))
            head = f"HTTP/1.1 431 {_TOO_LARGE.title}\r\nContent-Type: {MEDIA_TYPE}\r\n"
            self.transport.write(f"{head}Connection: close\r\n\r\n{body}".encode())
            self.transport.close()

    def on_headers_complete(self) -> None:
        self._header_bytes, self._in_body = 0, True
        super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._header_bytes = 0
        self._request_due += len(body) / SLOWEST
        super().on_body(body)

    def on_message_complete(self) -> None:
        self._header_bytes, self._in_body, self._request_due = 0, False, math.inf
        super().on_message_complete()

    def pause_writing(self) -> None:
        self._reply_due = self.loop.time() + REPLY_SECONDS
        super().pause_writing()

    def resume_writing(self) -> None:
        self._reply_due = math.inf
        super().resume_writing()

    def _watch(self) -> None:
        """One timer a connection costs less than one a request."""
        self._watcher = self.loop.call_later(CHECK_SECONDS, self._watch)
        if min(self._request_due, self._reply_due) < self.loop.time():
            self.transport.abort()
