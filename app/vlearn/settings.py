"""The `VLEARN_*` variables of the environment. An empty one counts as unset."""

import base64
import re
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import Field, ValidationError, field_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from vlearn.errors import InvalidInput

_ORIGIN = re.compile(r"\*|[a-z][a-z0-9+.-]*://([\w.-]+|\[[0-9a-f:]+\])(:\d+)?", re.ASCII)
_HTTP = "write https://HOST/PATH, or unset it"
_USUAL_PORT = re.compile(r"^(https://.*):443$|^(http://.*):80$")


class Settings(BaseSettings):
    """A field's description is the cure for a value that cannot be used."""

    model_config = SettingsConfigDict(env_prefix="VLEARN_", env_ignore_empty=True, frozen=True)

    database_url: str = "sqlite:///vlearn.db"
    admin_token: str | None = None
    log_level: str = "info"
    dask_scheduler: str | None = None
    lease_seconds: float = Field(default=15, ge=1, le=86400, description="give 1 to 86400 seconds")
    webhook_url: str | None = Field(default=None, description=_HTTP)
    cors_origins: Annotated[tuple[str, ...], NoDecode] = ()

    delivery_url: str | None = Field(default=None, description=_HTTP)
    delivery_secret: str | None = Field(
        default=None, description="write whsec_ and then 24 or more random bytes in base64"
    )
    smtp_url: str | None = Field(default=None, description="write smtp://USER:PASSWORD@HOST:587")
    smtp_from: str | None = Field(
        default=None, description="write one address, as in Study <a@b.org>"
    )
    twilio_account_sid: str | None = Field(
        default=None, pattern=r"^\w+$", description="copy it from Twilio"
    )
    twilio_auth_token: str | None = None
    twilio_from: str | None = None
    twilio_url: str = Field(default="https://api.twilio.com", description=_HTTP)
    public_url: str | None = Field(default=None, description=_HTTP)

    @property
    def delivery_key(self) -> bytes:
        return _key_of(self.delivery_secret or "")

    @field_validator("delivery_secret")
    @classmethod
    def _check_secret(cls, secret: str | None) -> str | None:
        if secret and len(_key_of(secret)) < 24:
            raise ValueError
        return secret

    @field_validator("smtp_url")
    @classmethod
    def _check_mail_server(cls, url: str | None) -> str | None:
        parts = urlsplit(url or "smtp://unset")
        if parts.scheme not in ("smtp", "smtps") or not parts.hostname or parts.port == 0:
            raise ValueError
        return url

    @field_validator("smtp_from")
    @classmethod
    def _check_sender(cls, sender: str | None) -> str | None:
        if sender and not re.fullmatch(r"[^@<>,\n]*<[^@\s]+@[\w.-]+>|[^@\s<]+@[\w.-]+", sender):
            raise ValueError
        return sender

    @field_validator("webhook_url", "delivery_url", "twilio_url", "public_url")
    @classmethod
    def _check_url(cls, url: str | None) -> str | None:
        parts = urlsplit(url or "http://unset")
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
            raise ValueError
        return url

    @field_validator("cors_origins", mode="before")
    @classmethod
    def _read_origins(cls, given: object) -> object:
        """Each as a browser writes it: in lower case, with no slash and no usual port."""
        words = given.lower().replace(",", " ").split() if isinstance(given, str) else []
        origins = [_USUAL_PORT.sub(r"\1\2", one.removesuffix("/")) for one in words]
        for origin in origins:
            if not _ORIGIN.fullmatch(origin):
                cure = "write https://app.example.org, with no path, and commas between several"
                raise ValueError(f"{origin!r} is not an origin; {cure}")
        return origins


def _key_of(secret: str) -> bytes:
    return base64.b64decode(secret.removeprefix("whsec_"), validate=True)


def settings() -> Settings:
    """As the environment has them now. An error quotes no value that could hold a secret."""
    try:
        return Settings()
    except ValidationError as error:
        first = error.errors()[0]
    name = str(first["loc"][0])
    cure = Settings.model_fields[name].description
    cause = f" is not usable; {cure}" if cure else f": {first['ctx']['error']}"
    raise InvalidInput(f"VLEARN_{name.upper()}{cause}")
