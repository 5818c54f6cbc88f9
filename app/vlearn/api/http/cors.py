"""Calls from pages on other origins, if VLEARN_CORS_ORIGINS allows any."""

from collections.abc import Sequence

from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp, Receive, Scope, Send


def with_cors(app: ASGIApp, origins: Sequence[str]) -> ASGIApp:
    """The routes open to `origins`. The pages, which know a user by a cookie, never do."""
    opened = CORSMiddleware(
        app,
        allow_origins=origins,
        allow_methods=["GET", "HEAD", "POST", "PUT", "DELETE"],
        allow_headers=["*"],
        expose_headers=["Retry-After", "Content-Disposition", "Vlearn-Ignored"],
        max_age=7200,
    )

    async def choose(scope: Scope, receive: Receive, send: Send) -> None:
        is_route = scope.get("path", "").startswith(
            ("/v1/", "/openapi.json", "/healthz", "/readyz")
        )
        await (opened if is_route else app)(scope, receive, send)

    return choose if origins else app
