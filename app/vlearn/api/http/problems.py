"""Every error as RFC 9457 problem details."""

import json
from http import HTTPStatus

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from vlearn.errors import Code, InvalidInput, VlearnError
from vlearn.messages import Reply
from vlearn.study.spec.section import explain

MEDIA_TYPE = "application/problem+json"
_CODES: dict[int, Code] = {404: "no_such_route", 405: "no_such_route", 413: "too_large"}
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "1"}}


class Problem(Reply):
    type: str = "about:blank"
    title: str
    status: int
    code: Code
    """The cause, for a program. Later releases may add codes, and change none."""
    detail: str
    """The cause and the cure."""
    field: str | None
    """The part of the request at fault, such as state.glucose."""


def to_problem(error: Exception) -> Problem:
    if isinstance(error, RequestValidationError):
        error = _explain(error)
    elif isinstance(error, HTTPException) and error.status_code == 400:
        # FastAPI's word for JSON that is nested too deeply, or is not text.
        error = InvalidInput("the body cannot be read; send JSON in UTF-8")
    status, detail, field = 500, "the service failed; tell the study's admin", None
    code: Code = "internal_error"
    if isinstance(error, VlearnError):
        status, code, detail, field = error.status, error.code, str(error), error.field
    elif isinstance(error, HTTPException):
        status, detail = error.status_code, error.detail
        if (code := _CODES.get(status, "bad_request")) == "no_such_route":
            detail = "no route has this method and path; see /docs"
    elif isinstance(error, ClientDisconnect):
        status, code, detail = 400, "bad_request", "the request was cut off; send it again"
    title = HTTPStatus(status).phrase
    return Problem.model_construct(
        title=title, status=status, code=code, detail=detail, field=field
    )


def handle_errors(app: FastAPI) -> None:
    for kind in (VlearnError, RequestValidationError, HTTPException, ClientDisconnect, Exception):
        app.add_exception_handler(kind, reply)


async def reply(request: Request, error: Exception) -> Response:
    problem = to_problem(error)
    headers = getattr(error, "headers", None) or _HEADERS.get(problem.status)
    # Escaping to ASCII copes with any text that the message quotes, half a surrogate pair too.
    return Response(json.dumps(dict(problem)), problem.status, headers, MEDIA_TYPE)


def _explain(error: RequestValidationError) -> InvalidInput:
    first = error.errors()[0]
    if first["type"] == "json_invalid":
        cause = f"{first['ctx']['error']} at character {first['loc'][1]}"
        return InvalidInput(f"the body is not valid JSON ({cause}); correct it")
    if first["loc"] == ("body",) and not isinstance(error.body, dict):
        return InvalidInput("send a JSON object as the body, with Content-Type: application/json")
    return explain({**one, "loc": one["loc"][1:]} for one in error.errors())
