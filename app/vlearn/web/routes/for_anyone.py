"""Signing in and out."""

from typing import Annotated

from fastapi import Form, Request, Response
from fastapi.concurrency import run_in_threadpool

from vlearn.api.parameters import TheService
from vlearn.errors import Forbidden, Unauthenticated
from vlearn.service.access import Access, authenticate
from vlearn.web import session
from vlearn.web.guard import go_to, is_page, pages, show

router = pages(None)
Field = Annotated[str, Form()]


@router.get("/sign-in")
def sign_in_page(request: Request, next: str = "") -> Response:
    return show(request, "sign_in.html", next=next, refusal=None, kept={})


@router.post("/sign-in")
async def sign_in(
    request: Request, service: TheService, token: Field = "", next: Field = ""
) -> Response:
    """Any other fields are those of a form that waits to be sent to `next`."""
    form = await request.form()
    kept = {name: one for name, one in form.items() if name not in ("token", "next")}
    try:
        caller = await run_in_threadpool(authenticate, service, token.strip())
        caller.require(Access.STAFF, caller.study)
    except (Unauthenticated, Forbidden) as error:
        return show(request, "sign_in.html", 403, next=next, refusal=str(error), kept=kept)
    response = go_to(next if is_page(next) else "/")
    if kept and is_page(next):
        response.status_code = 307  # The browser sends the same fields on.
    session.begin(request, response, token.strip())
    return response


@router.post("/sign-out")
def sign_out() -> Response:
    response = go_to("/sign-in")
    session.end(response)
    return response
