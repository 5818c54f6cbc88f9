"""Pages that state who may see them, by the same rules as the routes."""

import logging
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar
from urllib.parse import quote, unquote

from fastapi import APIRouter, Depends, Form, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import HTMLResponse, RedirectResponse
from fastapi.routing import APIRoute
from pydantic import BeforeValidator
from starlette.datastructures import UploadFile
from starlette.exceptions import HTTPException
from starlette.types import Receive, Scope, Send

from vlearn import limits
from vlearn.api.guard import Handler
from vlearn.api.http.edge import allow_file
from vlearn.api.http.problems import Problem, to_problem
from vlearn.api.parameters import Name, TheCaller, TheService
from vlearn.errors import Unauthenticated
from vlearn.service import changes
from vlearn.service.access import Access, Caller, authenticate
from vlearn.service.context import Trial
from vlearn.storage.values import now, to_datetime
from vlearn.web import session
from vlearn.web.forms import as_text
from vlearn.web.templating import templates

logger = logging.getLogger(__name__)

HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}

# See `templating.patient_path` for the space.
PatientName = Annotated[Name, BeforeValidator(str.rstrip)]
Cursor = Annotated[int | None, Query(gt=-(2**63), lt=2**63)]
Search = Annotated[str, Query(max_length=limits.NAME_LENGTH, pattern=r"^[^\x00]*$")]
Flag = Annotated[bool, Form()]
ROWS = 50  # of a list, on one page


def pages(
    access: Access | None, *, takes_file: bool = False, whole_service: bool = False
) -> APIRouter:
    """A router whose pages need `access` to the study in their path; None lets anyone in."""
    needs = {"access": access, "takes_file": takes_file, "whole_service": whole_service}
    return APIRouter(route_class=type("PageRoute", (PageRoute,), needs), include_in_schema=False)


@dataclass(frozen=True)
class Returned:
    """A form that was refused. Its page is shown again, with the cause and all that was typed."""

    typed: Mapping[str, str]
    problem: Problem
    root: str  # as seen from the address that the form was sent to


def show(request: Request, template: str, status: int = 200, /, **context: Any) -> Response:
    caller: Caller | None = getattr(request.state, "caller", None)
    trial: Trial | None = getattr(request.state, "trial", None)
    returned: Returned | None = getattr(request.state, "returned", None)
    name = trial.study.name if trial else None
    root = returned.root if returned else _root(request)
    page = templates.get_template(template).render(
        context,
        proof=session.proof(request),
        returned=returned,
        signed_in=caller is not None,
        trial=trial,
        study=trial and trial.study,
        last_change=getattr(request.state, "last_change", None),
        now=to_datetime(now()),
        root=root,
        page=_own_path(request).decode(errors="replace"),
        home=f"{root}/studies/{name}",
        sees_results=caller and caller.role in Access.CLINICIAN.value,
        enrols=caller and caller.may(Access.COORDINATOR, name),
        founds=caller and caller.may(Access.ADMIN, None),
        is_admin=caller and caller.may(Access.ADMIN, name),
    )
    status = returned.problem.status if returned and status == 200 else status
    return HTMLResponse(page.encode(errors="replace"), status, HEADERS)


def go_to(path: str) -> Response:
    return RedirectResponse(path, 303)


class PageRoute(APIRoute):
    access: ClassVar[Access | None]
    takes_file: ClassVar[bool]
    whole_service: ClassVar[bool]

    def get_route_handler(self) -> Handler:
        handle = super().get_route_handler()

        async def answer(request: Request) -> Response:
            try:
                await self._admit(request)
                response = await handle(request)
            except Unauthenticated:
                response = await _ask_to_sign_in(request)
            except Exception as error:
                if (problem := to_problem(error)).status == 500:
                    logger.exception("a page failed")
                response = await _refusal(request, problem)
            finally:
                await request.close()
            response.headers.update(HEADERS)
            if "location" in response.headers:
                response.headers["location"] = _root(request) + response.headers["location"]
            return response

        return answer

    async def _admit(self, request: Request) -> None:
        if request.method != "GET":
            session.check_origin(request)
        if self.access is None:
            return
        caller = request.state.caller = await _signed_in(request)
        # A page with no study in its path shows only what is within the caller's reach.
        reach = None if self.whole_service else request.path_params.get("study", caller.study)
        caller.require(self.access, reach)
        if self.takes_file:
            allow_file(request)
        if request.method != "GET":
            await session.check_proof(request)
            request.state.proven = True


class _PageAgain(Response):
    """Answers a refused form with the page that it was on, which checks the caller as usual."""

    def __init__(self, path: str, returned: Returned) -> None:
        super().__init__()
        self.path, self.returned = path, returned

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path = scope.get("root_path", "") + self.path
        asked = {"method": "GET", "path": path, "raw_path": path.encode(), "query_string": b""}
        fresh = {"path_params": {}, "state": {"returned": self.returned}}
        await scope["app"].router({**scope, **asked, **fresh}, receive, send)


async def _refusal(request: Request, problem: Problem) -> Response:
    typed = await _typed(request) if hasattr(request.state, "proven") else {}
    if is_page(page := typed.get("page", "")):
        return _PageAgain(page, Returned(typed, problem, _root(request)))
    return show(request, "problem.html", problem.status, problem=problem)


async def _ask_to_sign_in(request: Request) -> Response:
    """A form that outlived its session waits in the sign-in page, and is sent on from there."""
    back = quote(_own_path(request), safe="/")
    if request.method == "GET":
        return go_to(f"/sign-in?next={back}" if back.strip("/") else "/sign-in")
    try:
        form = await request.form()
    except HTTPException:  # A data file is not read for a stranger.
        return go_to("/sign-in")
    kept = {name: one for name, one in form.items() if isinstance(one, str) and name != "token"}
    if isinstance(file := form.get("file"), UploadFile) and file.filename and "text" in kept:
        kept["text"] = as_text(await file.read())
    if "page" not in kept:
        return go_to("/sign-in")
    return show(request, "sign_in.html", 403, next=unquote(back), refusal=None, kept=kept)


def is_page(path: str) -> bool:
    """Whether a path that a form sent is one of these pages, and so safe to lead to."""
    return bool(re.fullmatch(r"/studies/[!-~]+|/new-study", path))


def _depth(request: Request) -> int:
    return int(request.scope["path"].removeprefix(request.scope.get("root_path", "")).count("/"))


def _root(request: Request) -> str:
    """The way from this page up to the first. Relative links hold under any proxy's prefix."""
    return "/".join([".."] * (_depth(request) - 1)) or "."


def _own_path(request: Request) -> bytes:
    """The path as it was sent, without any prefix."""
    return b"/" + b"/".join(request.scope["raw_path"].split(b"/")[-_depth(request) :])


async def _signed_in(request: Request) -> Caller:
    if not (token := session.token_of(request)):
        raise Unauthenticated("nobody is signed in")
    return await run_in_threadpool(authenticate, request.app.state.service, token)


def _trial(request: Request, service: TheService, study: Name) -> Trial:
    with service.reading(study) as (connection, trial):
        request.state.trial = trial
        request.state.last_change = changes.last_change(connection, trial)
    return trial


async def _author(
    request: Request,
    caller: TheCaller,
    reason: Annotated[str, Form()] = "",
    seen: Annotated[int | None, Form(ge=0, lt=2**63)] = None,
) -> Caller:
    """Each form says what its page had seen, and has a number by which a repeat is known."""
    author, typed = caller.because(reason).having_seen(seen), await _typed(request)
    if "once" not in typed:
        return author
    return author.repeatable(session.token_of(request), _own_path(request), sorted(typed.items()))


async def _typed(request: Request) -> dict[str, str]:
    form = await request.form() if request.method == "POST" else request.query_params
    return {name: one.strip() for name, one in form.items() if isinstance(one, str)}


TheTrial = Annotated[Trial, Depends(_trial)]
TheAuthor = Annotated[Caller, Depends(_author)]
Typed = Annotated[dict[str, str], Depends(_typed)]  # for forms whose fields depend on the study
