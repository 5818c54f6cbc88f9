"""Signing in and out."""

import re
from typing import Annotated

from fastapi import Form, Request, Response

from vlearn.api.parameters import TheService
from vlearn.errors import Forbidden, Unauthenticated
from vlearn.service.access import Access, authenticate
from vlearn.web import session
from vlearn.web.guard import go_to, pages, show

router = pages(None)
Field = Annotated[str, Form()]


@router.get("/sign-in")
def sign_in_page(request: Request, next: str = "") -> Response:
    return show(request, "sign_in.html", next=next, refusal=None)


@router.post("/sign-in")
def sign_in(request: Request, service: TheService, token: Field = "", next: Field = "") -> Response:
    try:
        caller = authenticate(service, token.strip())
        caller.require(Access.STAFF, caller.study)
    except (Unauthenticated, Forbidden) as error:
        return show(request, "sign_in.html", 403, next=next, refusal=str(error))
    response = go_to(next if re.fullmatch(r"/studies/[!-~]+", next) else "/")
    session.begin(request, response, token.strip())
    return response


@router.post("/sign-out")
def sign_out() -> Response:
    response = go_to("/sign-in")
    session.end(response)
    return response
