"""Pages that state who may see them, by the same rules as the routes."""

import logging
from typing import Annotated, Any, ClassVar
from urllib.parse import quote

from fastapi import APIRouter, Depends, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import HTMLResponse, RedirectResponse
from fastapi.routing import APIRoute
from pydantic import BeforeValidator

from vlearn.api.edge import allow_file
from vlearn.api.guard import Handler
from vlearn.api.parameters import Name, TheService
from vlearn.api.problems import to_problem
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


def pages(access: Access | None, *, takes_file: bool = False) -> APIRouter:
    """A router whose pages need `access` to the study in their path; None lets anyone in."""
    route_class = type("PageRoute", (PageRoute,), {"access": access, "takes_file": takes_file})
    return APIRouter(route_class=route_class, include_in_schema=False)


def show(request: Request, template: str, status: int = 200, /, **context: Any) -> Response:
    caller: Caller | None = getattr(request.state, "caller", None)
    trial: Trial | None = getattr(request.state, "trial", None)
    name = trial.study.name if trial else None
    page = templates.get_template(template).render(
        context,
        proof=session.proof(request),
        signed_in=caller is not None,
        trial=trial,
        study=trial and trial.study,
        home=f"/studies/{name}",
        is_admin=caller and caller.may(Access.ADMIN, name),
    )
    return HTMLResponse(page.encode(errors="replace"), status)


def go_to(path: str) -> Response:
    return RedirectResponse(path, 303)


class PageRoute(APIRoute):
    access: ClassVar[Access | None]
    takes_file: ClassVar[bool]

    def get_route_handler(self) -> Handler:
        handle = super().get_route_handler()

        async def answer(request: Request) -> Response:
            try:
                await self._admit(request)
                response = await handle(request)
            except Unauthenticated:
                back = quote(request.scope["raw_path"], safe="/") if request.method == "GET" else ""
                response = go_to(f"/sign-in?next={back}" if back.strip("/") else "/sign-in")
            except Exception as error:
                if (problem := to_problem(error)).status == 500:
                    logger.exception("a page failed")
                response = show(request, "problem.html", problem.status, problem=problem)
            finally:
                await request.close()
            response.headers.update(HEADERS)
            return response

        return answer

    async def _admit(self, request: Request) -> None:
        if request.method != "GET":
            session.check_origin(request)
        if self.access is None:
            return
        caller = request.state.caller = await _signed_in(request)
        # A page with no study in its path shows only what is within the caller's reach.
        caller.require(self.access, request.path_params.get("study", caller.study))
        if self.takes_file:
            allow_file(request)
        if request.method != "GET":
            await session.check_proof(request)


async def _signed_in(request: Request) -> Caller:
    if not (token := session.token_of(request)):
        raise Unauthenticated("nobody is signed in")
    return await run_in_threadpool(authenticate, request.app.state.service, token)


def _trial(request: Request, service: TheService, study: Name) -> Trial:
    with service.reading(study) as (_, trial):
        request.state.trial = trial
    return trial


TheTrial = Annotated[Trial, Depends(_trial)]
