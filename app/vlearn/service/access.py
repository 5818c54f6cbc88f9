"""Who is calling, what they may do, and the tokens that say so."""

import base64
import hashlib
import hmac
import re
import secrets
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any, Literal, Self

from pydantic import AwareDatetime, model_validator
from sqlalchemy import Connection

from vlearn import limits
from vlearn.errors import Forbidden, InvalidInput, NotFound, Unauthenticated
from vlearn.messages import Reply
from vlearn.service.context import Page, Service, Time, to_page
from vlearn.storage.db.database import lock
from vlearn.storage.paging import Record, Window
from vlearn.storage.records import studies, tokens
from vlearn.storage.records.studies import Actor
from vlearn.storage.values import DAY, now, to_micros
from vlearn.study.components import study_of
from vlearn.study.spec.section import Section
from vlearn.study.spec.variables import Label

Role = Literal["admin", "coordinator", "clinician", "app", "patient", "metrics"]


class Access(Enum):
    """Each kind of operation, with the roles that may use it."""

    APP = ("admin", "app", "patient")
    PARTICIPATION = ("admin", "coordinator", "app", "patient")  # enrol, pause and withdraw
    PROTOCOL = ("admin", "coordinator", "clinician", "app", "patient")  # holds no one's data
    STAFF = ("admin", "coordinator", "clinician")  # who takes part, but no results
    COORDINATOR = ("admin", "coordinator")
    CLINICIAN = ("admin", "clinician")
    METRICS = ("admin", "clinician", "metrics")
    ADMIN = ("admin",)


@dataclass(frozen=True)
class Caller:
    role: Role
    name: str  # in the audit trail
    study: str | None = None  # None reaches every study
    patient: str | None = None
    digest: str | None = None  # None if the token is not a stored one
    reason: str | None = None
    seen: int | None = None  # the last entry of the audit trail that they know of
    request_key: bytes | None = field(default=None, repr=False)  # see `repeatable`

    @property
    def actor(self) -> Actor:
        request = hashlib.sha256(self.request_key).hexdigest() if self.request_key else None
        return Actor(self.name, self.reason, request)

    def having_seen(self, last_change: int | None) -> Self:
        """The same caller, whose change is refused if a later one stands in its way."""
        return replace(self, seen=last_change)

    def repeatable(self, token: str, *request: object) -> Self:
        """The same caller, whose request takes effect once however often it is sent.

        The key is keyed by their `token`, which is never stored, so a new token can be derived
        from it and shown again.
        """
        key = hmac.digest(token.encode(errors="replace"), ascii(request).encode(), "sha256")
        return replace(self, request_key=key)

    def because(self, reason: object) -> Self:
        """The same caller, whose changes go into the audit trail with this reason."""
        text = "" if reason is None else reason
        if not isinstance(text, str) or len(text) > limits.REASON_LENGTH:
            cure = f"give text of up to {limits.REASON_LENGTH:,} characters"
            raise InvalidInput(f"reason: cannot be kept; {cure}", "reason")
        if re.search("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff]", text):
            raise InvalidInput("reason: has control characters; remove them", "reason")
        return replace(self, reason=text.strip() or None)

    def may(self, access: Access, study: str | None, patient: str | None = None) -> bool:
        """With no `study`, the operation concerns the whole service."""
        # The metrics that a token gets are those of the studies that it reaches.
        their_study = self.study in (None, study and study_of(study)) or self.role == "metrics"
        their_patient = self.patient in (None, patient) or access is Access.PROTOCOL
        return self.role in access.value and their_study and their_patient

    def require(self, access: Access, study: str | None, patient: str | None = None) -> None:
        if self.role not in access.value:
            roles = " or ".join(access.value)
            raise Forbidden(f"this {self.role} token cannot do this; use one for {roles}")
        if not self.may(access, study, patient):
            reach = "one patient" if self.patient else "one study"
            raise Forbidden(f"this token is for {reach} only; use one that reaches this far")


COMMAND_LINE = Caller("admin", "command line")


class TokenRequest(Section):
    role: Role
    patient: Label | None = None
    """Whose phone it is; for the role patient only."""
    label: Label | None = None
    """Who or what holds it."""
    expires_at: AwareDatetime | None = None
    reason: str | None = None
    """For the audit trail."""

    @model_validator(mode="after")
    def _check_patient(self) -> Self:
        if (self.role == "patient") != (self.patient is not None):
            raise ValueError("name a patient for the role patient, and for no other role")
        return self


class Token(Reply):
    id: int
    role: Role
    patient: str | None
    label: str | None
    created_at: Time
    expires_at: Time | None
    revoked_at: Time | None
    status: Literal["live", "expired", "revoked"]


class NewToken(Token):
    token: str
    """Shown this once: only its hash is stored."""


def refused() -> Unauthenticated:
    return Unauthenticated("the token is unknown, revoked or expired; ask an admin for a new one")


def authenticate(service: Service, token: str) -> Caller:
    digest = _digest(token)
    if service.admin_token and hmac.compare_digest(digest, _digest(service.admin_token)):
        return Caller("admin", "VLEARN_ADMIN_TOKEN")
    with service.database.read(urgent=True) as connection:
        row = tokens.find_live(connection, digest)
    if row is None:
        raise refused()
    name = f"token {row.id}" + (f" ({row.label})" if row.label else "")
    return Caller(row.role, name, row.study, row.patient, digest)


def lapsed(connection: Connection, callers: Collection[Caller]) -> set[str]:
    """The digests of those whose token was revoked or expired since they were authenticated."""
    digests = {caller.digest for caller in callers if caller.digest}
    return digests - tokens.still_live(connection, digests) if digests else digests


def first_admin_token(service: Service) -> str | None:
    """Make an admin token if the service has never had one."""
    if service.admin_token:
        return None
    with service.database.write() as connection:
        lock(connection, "")
        if tokens.listing(connection, None, Window(limit=1))[0]:
            return None
        request = TokenRequest(role="admin", label="first start")
        return _issue(connection, COMMAND_LINE, None, request).token


def issue(service: Service, caller: Caller, study: str | None, request: TokenRequest) -> NewToken:
    """A token for one study or, with no `study`, for all of them."""
    if _managed_role(caller) not in (None, request.role):
        raise Forbidden("a coordinator makes patient tokens only; ask an admin", "role")
    if study is None and request.role in ("app", "patient"):
        raise InvalidInput(f"a token for the role {request.role} needs a study; name one", "study")
    with service.database.write() as connection:
        lock(connection, study or "", [request.patient or ""])
        trial = service.trial(connection, study_of(study)) if study else None
        if trial and request.patient and trial.study.enrolment == "closed":
            trial.patient(connection, request.patient)  # or its holder could enrol themselves
        return _issue(connection, caller, trial.id if trial else None, request)


def revoke(service: Service, caller: Caller, study: str | None, token_id: int) -> None:
    with service.database.write() as connection:
        study_id = _study_id(service, connection, study)
        if not tokens.exists(connection, study_id, token_id, _managed_role(caller)):
            raise NotFound(f"there is no token {token_id} here; list the tokens to find its id")
        if tokens.revoke(connection, token_id):
            studies.add_event(connection, study_id, caller.actor, "token revoked", token=token_id)


def listing(
    service: Service,
    study: str | None,
    window: Window,
    caller: Caller = COMMAND_LINE,
    *,
    patient: str | None = None,
    containing: str = "",
) -> Page[Token]:
    """All that the caller manages, or one patient's, or those whose patient or label has a text."""
    with service.database.read() as connection:
        study_id = _study_id(service, connection, study)
        role = _managed_role(caller)
        found = tokens.listing(connection, study_id, window, role, patient, containing)
    return to_page(found, lambda row: Token(**_fields(row)))


def _managed_role(caller: Caller) -> Role | None:
    """The one role whose tokens the caller may make, see and revoke; None for all."""
    return None if caller.role == "admin" else "patient"


def _issue(
    connection: Connection, caller: Caller, study_id: int | None, request: TokenRequest
) -> NewToken:
    expiry = to_micros(request.expires_at) if request.expires_at else None
    if expiry is not None and not now() < expiry < now() + 36500 * DAY:
        raise InvalidInput("expires_at: give a time within the next 100 years", "expires_at")
    chance = hmac.digest(caller.request_key or secrets.token_bytes(32), b"token", "sha256")
    secret = f"vl_{base64.urlsafe_b64encode(chance).decode().rstrip('=')}"
    if made_before := tokens.find(connection, _digest(secret)):
        return NewToken(**_fields(made_before), token=secret)
    values = request.model_dump(exclude={"reason"}) | {"expires_at": expiry}
    row = tokens.add(connection, **values, study_id=study_id, digest=_digest(secret))
    studies.add_event(connection, study_id, caller.actor, "token made", token=row.id, role=row.role)
    return NewToken(**_fields(row), token=secret)


def _study_id(service: Service, connection: Connection, study: str | None) -> int | None:
    return None if study is None else service.trial(connection, study_of(study)).id


def _fields(row: Record) -> dict[str, Any]:
    expired = row.expires_at is not None and row.expires_at <= now()
    status = "revoked" if row.revoked_at else "expired" if expired else "live"
    return row._asdict() | {"status": status}


def _digest(token: str) -> str:
    # Tokens are long and random, so a slow hash would add nothing.
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()
