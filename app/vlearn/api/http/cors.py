"""Calls from pages on other origins, if VLEARN_CORS_ORIGINS allows any."""

import os
import re

from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp, Receive, Scope, Send

from vlearn.errors import InvalidInput

_ORIGIN = re.compile(r"\*|[a-z][a-z0-9+.-]*://([\w.-]+|\[[0-9a-f:]+\])(:\d+)?", re.ASCII)
_USUAL_PORT = re.compile(r"^(https://.*):443$|^(http://.*):80$")


def allowed_origins() -> list[str]:
    """Each as a browser writes it: in lower case, with no slash and no usual port."""
    given = os.environ.get("VLEARN_CORS_ORIGINS", "").lower().replace(",", " ").split()
    origins = [_USUAL_PORT.sub(r"\1\2", one.removesuffix("/")) for one in given]
    for origin in origins:
        if not _ORIGIN.fullmatch(origin):
            cure = "write https://app.example.org, with no path, and commas between several"
            raise InvalidInput(f"VLEARN_CORS_ORIGINS: {origin!r} is not an origin; {cure}")
    return origins


def with_cors(app: ASGIApp, origins: list[str]) -> ASGIApp:
    """The routes open to `origins`. The pages, which know a user by a cookie, never do."""
    opened = CORSMiddleware(
        app,
        allow_origins=origins,
        allow_methods=["GET", "HEAD", "POST", "PUT", "DELETE"],
        allow_headers=["*"],
        expose_headers=["Retry-After", "Content-Disposition"],
        max_age=7200,
    )

    async def choose(scope: Scope, receive: Receive, send: Send) -> None:
        is_route = scope.get("path", "").startswith(
            ("/v1/", "/openapi.json", "/healthz", "/readyz")
        )
        await (opened if is_route else app)(scope, receive, send)

    return choose if origins else app
