"""Who is signed in, and whether a form came from these pages."""

import hmac
from urllib.parse import quote, unquote

from fastapi import Request, Response

from vlearn.errors import Forbidden

COOKIE = "vlearn"
LIFETIME = 12 * 3600


def begin(request: Request, response: Response, token: str) -> None:
    """The cookie holds the token, so revoking that signs its holder out on every server."""
    secure = request.url.scheme == "https" or request.headers.get("origin", "").startswith("https:")
    # With no path, a browser keeps the cookie to the sign-in page's folder: a proxy's prefix.
    response.set_cookie(
        COOKIE,
        quote(token, safe=""),
        LIFETIME,
        path=None,
        secure=secure,
        httponly=True,
        samesite="lax",
    )


def end(response: Response) -> None:
    response.set_cookie(COOKIE, max_age=0, path=None, httponly=True)


def token_of(request: Request) -> str:
    return unquote(request.cookies.get(COOKIE, ""))


def proof(request: Request) -> str:
    """What each form sends back. Only who knows the token can make it."""
    return hmac.new(token_of(request).encode(), b"vlearn form", "sha256").hexdigest()


def check_origin(request: Request) -> None:
    """Refuse what the browser says another site sent. This also guards the sign-in form."""
    site, origin = request.headers.get("sec-fetch-site"), request.headers.get("origin")
    if site is not None:
        ours = site in ("same-origin", "none")
    else:
        hosts = (request.headers.get("host"), request.headers.get("x-forwarded-host"))
        ours = origin is None or origin.partition("://")[2] in hosts
    if not ours:
        raise Forbidden("this form was sent from another site, so nothing was done")


async def check_proof(request: Request) -> None:
    """A form that is sent on from the sign-in page has the token itself."""
    form = await request.form()
    wanted = {"proof": proof(request), "token": token_of(request)}
    if not any(
        hmac.compare_digest(quote(str(form.get(name, "")).strip()), quote(value))
        for name, value in wanted.items()
    ):
        raise Forbidden("this form is out of date, so nothing was done; reload the page")
