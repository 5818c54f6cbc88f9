"""Pages that state who may see them, by the same rules as the routes."""

import logging
from datetime import UTC, datetime
from typing import Annotated, Any, ClassVar
from urllib.parse import quote

from fastapi import APIRouter, Depends, Form, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import HTMLResponse, RedirectResponse
from fastapi.routing import APIRoute
from pydantic import BeforeValidator

from vlearn.api.guard import Handler
from vlearn.api.http.edge import allow_file
from vlearn.api.http.problems import to_problem
from vlearn.api.parameters import Name, TheCaller, TheService
from vlearn.errors import Unauthenticated
from vlearn.service.access import Access, Caller, authenticate
from vlearn.service.context import Trial
from vlearn.web import session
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
Flag = Annotated[bool, Form()]
ROWS = 50  # of a list, on one page


def pages(
    access: Access | None, *, takes_file: bool = False, whole_service: bool = False
) -> APIRouter:
    """A router whose pages need `access` to the study in their path; None lets anyone in."""
    needs = {"access": access, "takes_file": takes_file, "whole_service": whole_service}
    return APIRouter(route_class=type("PageRoute", (PageRoute,), needs), include_in_schema=False)


def show(request: Request, template: str, status: int = 200, /, **context: Any) -> Response:
    caller: Caller | None = getattr(request.state, "caller", None)
    trial: Trial | None = getattr(request.state, "trial", None)
    name = trial.study.name if trial else None
    root = _root(request)
    page = templates.get_template(template).render(
        context,
        proof=session.proof(request),
        signed_in=caller is not None,
        trial=trial,
        study=trial and trial.study,
        now=datetime.now(UTC),
        root=root,
        home=f"{root}/studies/{name}",
        sees_results=caller and caller.role in Access.CLINICIAN.value,
        enrols=caller and caller.may(Access.COORDINATOR, name),
        founds=caller and caller.may(Access.ADMIN, None),
        is_admin=caller and caller.may(Access.ADMIN, name),
    )
    return HTMLResponse(page.encode(errors="replace"), status)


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
                back = quote(_own_path(request), safe="/") if request.method == "GET" else ""
                response = go_to(f"/sign-in?next={back}" if back.strip("/") else "/sign-in")
            except Exception as error:
                if (problem := to_problem(error)).status == 500:
                    logger.exception("a page failed")
                response = show(request, "problem.html", problem.status, problem=problem)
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


def _depth(request: Request) -> int:
    return str(request.scope["route"].path_format).count("/")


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
    with service.reading(study) as (_, trial):
        request.state.trial = trial
    return trial


def _author(caller: TheCaller, reason: Annotated[str, Form()] = "") -> Caller:
    return caller.because(reason)


async def _typed(request: Request) -> dict[str, str]:
    form = await request.form() if request.method == "POST" else request.query_params
    return {name: one.strip() for name, one in form.items() if isinstance(one, str)}


TheTrial = Annotated[Trial, Depends(_trial)]
TheAuthor = Annotated[Caller, Depends(_author)]  # with the reason that they gave in the form
Typed = Annotated[dict[str, str], Depends(_typed)]  # for forms whose fields depend on the study
