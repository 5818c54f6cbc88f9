"""All the pages, beside the routes of one application."""

from fastapi import FastAPI, Request, Response
from fastapi.staticfiles import StaticFiles
from starlette.exceptions import HTTPException

from vlearn.api.http import problems
from vlearn.web import messages, study_editor, what_if
from vlearn.web.guard import show
from vlearn.web.routes import for_admins, for_anyone, for_clinicians, for_coordinators, for_staff

ASSETS: list[str | tuple[str, str]] = [("vlearn.web", "assets"), ("vlearn.reporting", "assets")]
ROUTERS = [
    for_anyone.router,
    for_staff.router,
    for_coordinators.router,
    for_clinicians.router,
    what_if.router,
    messages.staff,
    messages.coordinators,
    for_admins.router,
    for_admins.uploads,
    study_editor.router,
    study_editor.founding,
]


def with_pages(app: FastAPI) -> FastAPI:
    for router in ROUTERS:
        app.include_router(router)
    app.mount("/assets", StaticFiles(packages=ASSETS))
    app.add_exception_handler(HTTPException, _no_such_page)
    return app


async def _no_such_page(request: Request, error: Exception) -> Response:
    """A browser that asks for an unknown address gets a page, and a program gets JSON."""
    problem = problems.to_problem(error)
    if problem.code == "no_such_route" and "text/html" in request.headers.get("accept", ""):
        problem = problem.model_copy(update={"detail": "there is no page at this address"})
        return show(request, "problem.html", problem.status, problem=problem)
    return await problems.reply(request, error)
