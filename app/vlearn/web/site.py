"""All the pages, beside the routes of one application."""

from fastapi import FastAPI
from fastapi.staticfiles import StaticFiles

from vlearn.web import for_admins, for_anyone, for_clinicians, what_if
from vlearn.web.templating import ASSETS

ROUTERS = [
    for_anyone.router,
    for_clinicians.router,
    what_if.router,
    for_admins.router,
    for_admins.uploads,
]


def with_pages(app: FastAPI) -> FastAPI:
    for router in ROUTERS:
        app.include_router(router)
    app.mount("/assets", StaticFiles(directory=ASSETS))
    return app
