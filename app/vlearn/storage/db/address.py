"""VLEARN_DATABASE_URL, read as psql reads it, and shown without its secrets."""

import re
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote, unquote

from psycopg import ProgrammingError
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import URL, exc, make_url

from vlearn.errors import InvalidInput
from vlearn.settings import settings

_POSTGRES = re.compile(r"^postgres(ql)?(\+\w+)?://")
# USER:PASSWORD@, even with a bare @, / or % in it; but not HOST:PORT/NAME?password=…@
_LOGIN = re.compile(r"^postgresql://([^:/?\[]*):(?!\d+[/?,])([^@]*(?:@[^/?@]*)*)@")


def chosen_url(given: str | None) -> str:
    return given or settings().database_url


def parse_url(given: str | None) -> URL:
    """For Postgres, all but the password is in `query`, under libpq's names."""
    text = chosen_url(given)
    # The parsers' own messages would quote the password.
    with suppress(exc.ArgumentError, ProgrammingError, ValueError):
        if not text.startswith("sqlite"):
            settings = _libpq_settings(text)
            password = settings.pop("password", None)
            return URL.create("postgresql+psycopg", "", password, query=settings)
        if (url := make_url(text)).database not in (None, "", ":memory:"):
            return url.set(drivername="sqlite")
    raise InvalidInput(
        "VLEARN_DATABASE_URL is not usable; write sqlite:///FILE or postgresql://USER@HOST/NAME"
    )


def sqlite_file(url: URL) -> Path | None:
    """None for Postgres."""
    return Path(str(url.database)) if url.get_backend_name() == "sqlite" else None


def describe(url: URL) -> str:
    named = (f"{key}={url.query[key]}" for key in ("host", "port", "dbname") if key in url.query)
    return str(sqlite_file(url) or " ".join(["Postgres", *named]))


def require_existing(url: str | None = None) -> None:
    """Refuse a SQLite file that is not there, which opening would create empty."""
    if (file := sqlite_file(parse_url(url))) and not file.exists():
        cure = "run this where the service runs, or set VLEARN_DATABASE_URL"
        raise InvalidInput(f"there is no database at {file}; {cure}")


def _libpq_settings(text: str) -> dict[str, str]:
    text = _LOGIN.sub(_escape_login, _POSTGRES.sub("postgresql://", text))
    # SQLAlchemy writes a space in `options` as +, and lets a bare = stand; libpq does neither.
    options = r"(?<=[?&]options=)[^&]*"
    text = re.sub(options, lambda found: found[0].replace("+", "%20").replace("=", "%3D"), text)
    return {key: str(one) for key, one in conninfo_to_dict(text).items()}


def _escape_login(login: re.Match[str]) -> str:
    user, password = (quote(unquote(part), safe="") for part in login.groups())
    return f"postgresql://{user}:{password}@"
