"""All the pages, beside the routes of one application."""

from fastapi import FastAPI
from fastapi.staticfiles import StaticFiles

from vlearn.web import (
    for_admins,
    for_anyone,
    for_clinicians,
    for_coordinators,
    for_staff,
    study_editor,
    what_if,
)

ASSETS: list[str | tuple[str, str]] = [("vlearn.web", "assets"), ("vlearn.reporting", "assets")]
ROUTERS = [
    for_anyone.router,
    for_staff.router,
    for_coordinators.router,
    for_clinicians.router,
    what_if.router,
    for_admins.router,
    for_admins.uploads,
    study_editor.router,
    study_editor.founding,
]


def with_pages(app: FastAPI) -> FastAPI:
    for router in ROUTERS:
        app.include_router(router)
    app.mount("/assets", StaticFiles(packages=ASSETS))
    return app
