"""Errors whose message is meant for the user: it names the cause and the cure."""


class VlearnError(Exception):
    """The base of every error that vlearn raises on purpose."""

    status = 422  # in HTTP

    def __init__(self, message: str, field: str | None = None) -> None:
        super().__init__(message)
        self.field = field


class InvalidInput(VlearnError, ValueError):
    """A request, study file or data file that cannot be used as it is."""


class TooLarge(InvalidInput):
    """Input past a stated limit."""

    status = 413


class NotEnoughData(VlearnError):
    """The log is valid but cannot support a fit or an evaluation."""


class NotFound(VlearnError):
    """No such study, patient, decision, fit, policy or token."""

    status = 404


class Conflict(VlearnError):
    """The request contradicts what is already on record."""

    status = 409


class Unauthenticated(VlearnError):
    """The token is missing, unknown, revoked or expired."""

    status = 401


class Forbidden(VlearnError):
    """The token is valid but does not reach this far."""

    status = 403


class Unavailable(VlearnError):
    """The database or the service cannot be reached; the same request may work later."""

    status = 503
