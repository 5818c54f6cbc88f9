"""Errors whose message is meant for the user: it names the cause and the cure."""

from typing import Literal

Code = Literal[
    "bad_request",
    "unauthenticated",
    "forbidden",
    "not_found",
    "no_such_route",
    "study_not_found",
    "patient_not_found",
    "decision_not_found",
    "conflict",
    "key_reused",
    "key_expired",
    "time_taken",
    "scheduled",
    "fell_back",
    "patient_withdrawn",
    "patient_complete",
    "study_exists",
    "study_complete",
    "changed_meanwhile",
    "too_large",
    "invalid_input",
    "clock_error",
    "incompatible_amendment",
    "not_enough_data",
    "internal_error",
    "unavailable",
]
"""What a program may branch on. Messages can change between releases; codes are only added."""


class VlearnError(Exception):
    """The base of every error that vlearn raises on purpose.

    `field` is the part of the input at fault, such as state.glucose, and `code` names the cause.

    Example:
        >>> import vlearn
        >>> try:
        ...     vlearn.Study.parse({"name": "walking", "actions": ["none"], "state": {"x": {}}})
        ... except vlearn.VlearnError as error:
        ...     print(error.field, error.code)
        actions invalid_input
    """

    status = 422  # in HTTP
    code: Code = "invalid_input"

    def __init__(self, message: str, field: str | None = None, code: Code | None = None) -> None:
        super().__init__(message)
        self.field = field
        self.code = code or self.code


class InvalidInput(VlearnError, ValueError):
    """A request, study file or data file that cannot be used as it is."""


class TooLarge(InvalidInput):
    """Input past a stated limit."""

    status = 413
    code = "too_large"


class NotEnoughData(VlearnError):
    """The log is valid but cannot support a fit or an evaluation."""

    code = "not_enough_data"


class NotFound(VlearnError):
    """No such study, patient, decision, fit, policy or token."""

    status = 404
    code = "not_found"


class Conflict(VlearnError):
    """The request contradicts what is already on record."""

    status = 409
    code = "conflict"


class Unauthenticated(VlearnError):
    """The token is missing, unknown, revoked or expired."""

    status = 401
    code = "unauthenticated"


class Forbidden(VlearnError):
    """The token is valid but does not reach this far."""

    status = 403
    code = "forbidden"


class Unavailable(VlearnError):
    """The database or the service cannot be reached; the same request may work later."""

    status = 503
    code = "unavailable"
    key: str | None = None
    """From `Client`: the key of the decision or observation, to send it again under."""
