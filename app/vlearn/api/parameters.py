"""What routes take from the path, the query and the application."""

from contextlib import suppress
from datetime import datetime
from typing import Annotated, Literal
from urllib.parse import quote, unquote

from fastapi import Depends, Header, Path, Query, Request
from pydantic import AfterValidator
from starlette.convertors import StringConvertor, register_url_convertor

from vlearn import limits
from vlearn.errors import InvalidInput
from vlearn.service.access import Caller
from vlearn.service.context import Service
from vlearn.storage.paging import Window


class Text(StringConvertor):
    """`{name:text}` in a route is any text, with its slashes sent as %2F."""

    def convert(self, value: str) -> str:
        return unquote(value)

    def to_string(self, value: str) -> str:
        return quote(value, safe="")


register_url_convertor("text", Text())
STUDY = "/studies/{study}"
PATIENT = STUDY + "/patients/{patient:text}"


def _check_name(name: str) -> str:
    # Bytes that are not UTF-8 all decode to U+FFFD, which would make two names one.
    if name != name.strip() or not name.isprintable() or "\ufffd" in name:
        raise ValueError("has stray spaces, control characters or bytes not in UTF-8; remove them")
    return name


Name = Annotated[str, Path(max_length=limits.NAME_LENGTH), AfterValidator(_check_name)]
Number = Annotated[int, Path(ge=0, lt=2**31)]


async def _service(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


async def _caller(request: Request) -> Caller:
    caller: Caller = request.state.caller
    return caller


async def _author(
    request: Request,
    reason: Annotated[
        str | None, Query(description="Why, for the audit trail; or a key of a JSON body")
    ] = None,
    idempotency_key: Annotated[
        str | None, Header(description="The same request with the same key takes effect once")
    ] = None,
) -> Caller:
    # A file's upload is left unread.
    small = 0 < int(request.headers.get("content-length", 0)) <= limits.BODY_BYTES
    if reason is None and small and "json" in request.headers.get("content-type", ""):
        with suppress(ValueError, AttributeError, RecursionError):
            reason = (await request.json()).get("reason")
    caller = (await _caller(request)).because(reason)
    if not idempotency_key:
        return caller
    sent = (request.method, request.scope["raw_path"], request.url.query, await request.body())
    return caller.repeatable(request.headers["authorization"], idempotency_key, *sent)


async def _editor(
    caller: Annotated[Caller, Depends(_author)],
    seen: Annotated[
        int | None,
        Query(
            ge=0, lt=2**63, description="The last_change that you read; 409 if it is out of date"
        ),
    ] = None,
) -> Caller:
    return caller.having_seen(seen)


async def _until(
    request: Request,
    until: Annotated[
        str | None, Query(description="When the pause ends by itself; or a key of a JSON body")
    ] = None,
) -> datetime | None:
    request.state.used_keys = {"until"}
    if until is None and "json" in request.headers.get("content-type", ""):
        with suppress(ValueError, AttributeError, RecursionError):
            until = (await request.json()).get("until")
    try:
        return None if until is None else datetime.fromisoformat(until)
    except (TypeError, ValueError):
        raise InvalidInput(
            "until: is not a time; write 2026-03-02T09:00:00+01:00", "until"
        ) from None


async def _uploader(
    request: Request, reason: Annotated[str | None, Query(description="For the audit trail")] = None
) -> Caller:
    return (await _caller(request)).because(reason)


async def _window(
    cursor: Annotated[
        int | None, Query(gt=-(2**63), lt=2**63, description="The previous page's next_cursor")
    ] = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    order: Literal["oldest", "newest"] = "oldest",
) -> Window:
    return Window(cursor, limit, newest_first=order == "newest")


TheService = Annotated[Service, Depends(_service)]
TheCaller = Annotated[Caller, Depends(_caller)]
TheAuthor = Annotated[Caller, Depends(_author)]  # of a change, with its reason
TheEditor = Annotated[Caller, Depends(_editor)]  # likewise, of one that could undo another
TheUploader = Annotated[Caller, Depends(_uploader)]  # likewise, where the body is a file
Until = Annotated[datetime | None, Depends(_until)]
Paging = Annotated[Window, Depends(_window)]
