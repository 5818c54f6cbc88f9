"""A client of the service, whose retries cannot double a decision."""

import random
import time
import uuid
from collections.abc import Iterable, Mapping
from datetime import datetime
from types import TracebackType
from typing import Any, Self
from urllib.parse import quote

import httpx
from pydantic_core import to_json

from vlearn import errors
from vlearn.messages import (
    Decision,
    Fit,
    Intake,
    Observation,
    Offer,
    Outcome,
    QueueAnswer,
    QueueAnswers,
    Schedule,
)
from vlearn.study import Study
from vlearn.study.components import address

_TRY_AGAIN = (429, 502, 503, 504)
_ERRORS = {
    kind.status: kind
    for kind in (
        errors.Unauthenticated,
        errors.Forbidden,
        errors.NotFound,
        errors.Conflict,
        errors.TooLarge,
        errors.InvalidInput,
    )
}


class Client:
    """Calls the service at `url`. A refusal is raised as the matching `vlearn.errors` class.

    While the service cannot be reached, a call is sent again unchanged for `retry_for` seconds,
    and then raises `Unavailable`, whose `key` is the one to try again under. `timeout` is for one
    attempt. An answer's `repeat` says whether the service had given it before.

    Example:
        >>> import vlearn
        >>> with vlearn.Client("http://127.0.0.1:8000", "an app's token") as client:
        ...     ask = client.decide  # ask("walking", "p1", {"steps": 120}).action
    """

    def __init__(self, url: str, token: str, *, timeout: float = 10, retry_for: float = 30) -> None:
        if not url.startswith(("http://", "https://")):
            raise errors.InvalidInput(f"{url!r} is not an address; start it with https://", "url")
        headers = {"Authorization": f"Bearer {token.strip()}", "Content-Type": "application/json"}
        self._http = httpx.Client(base_url=url, headers=headers, timeout=timeout)
        self._retry_for = retry_for

    def decide(
        self,
        study: str,
        patient: str,
        state: Mapping[str, Any],
        *,
        key: str | None = None,
        at: datetime | str | None = None,
        available: bool = True,
        component: str | None = None,
    ) -> Decision:
        """Get a randomized action. With neither `key` nor `at`, a key is made for this call."""
        body = _moment(state, key, at, available)
        return Decision.model_validate(
            self._once(_path(address(study, component), "patients", patient, "decisions"), body)
        )

    def observe(
        self,
        study: str,
        patient: str,
        state: Mapping[str, Any],
        action: str,
        *,
        probability: float | None = None,
        key: str | None = None,
        at: datetime | str | None = None,
        available: bool = True,
        component: str | None = None,
    ) -> Observation:
        """Log an action that was chosen elsewhere, with its probability if that is known."""
        body = _moment(state, key, at, available) | {"action": action, "probability": probability}
        path = _path(address(study, component), "patients", patient, "observations")
        return Observation.model_validate(self._once(path, body))

    def enrol(
        self,
        study: str,
        patient: str,
        *,
        timezone: str | None = None,
        baseline: Mapping[str, Any] | None = None,
        contact: Mapping[str, str | None] | None = None,
        times: Iterable[str] | None = None,
    ) -> dict[str, Any]:
        """Enrol a patient, or change their details. The reply has their `arm`."""
        body: dict[str, Any] = {"timezone": timezone, "baseline": dict(baseline or {})}
        body |= ({"contact": dict(contact)} if contact else {}) | (
            {"times": [*times]} if times else {}
        )
        return dict(self.request("PUT", _path(study, "patients", patient), body))

    def schedule(
        self, study: str, patient: str, entries: Iterable[Mapping[str, Any]]
    ) -> list[Decision]:
        """Draw ahead. An entry has `at` and an assumed `state`, and may have a `key`."""
        path = _path(study, "patients", patient, "schedules")
        return Schedule.model_validate(self.request("POST", path, {"entries": [*entries]})).entries

    def observe_all(
        self, study: str, patient: str, observations: Iterable[Mapping[str, Any]]
    ) -> list[QueueAnswer]:
        """Send a phone's queue. Each has what `observe` takes, and may have an `outcome`."""
        path = _path(study, "patients", patient, "observations", "batch")
        reply = self.request("POST", path, {"observations": [*observations]})
        return QueueAnswers.model_validate(reply).answers

    def measure(self, study: str, patient: str, readings: Iterable[Mapping[str, Any]]) -> Intake:
        """Send a wearable's readings, each with its `name`, `at` and `value`."""
        path = _path(study, "patients", patient, "measurements")
        return Intake.model_validate(self.request("POST", path, {"measurements": [*readings]}))

    def report(
        self,
        study: str,
        patient: str,
        key: str,
        outcome: Mapping[str, Any] | None = None,
        *,
        delivered: bool | None = None,
        component: str | None = None,
    ) -> Outcome:
        """Record what followed the decision with this key."""
        path = _path(address(study, component), "patients", patient, "decisions", key, "outcome")
        body = {"outcome": dict(outcome or {}), "delivered": delivered}
        return Outcome.model_validate(self.request("PUT", path, body))

    def policy(
        self, study: str, patient: str | None = None, state: Mapping[str, Any] | None = None
    ) -> Offer:
        """What would be offered in a state, with nothing drawn or stored."""
        whose = () if patient is None else ("patients", patient)
        path = _path(study, *whose, "policy", "probabilities")
        return Offer.model_validate(self.request("POST", path, {"state": dict(state or {})}))

    def create_study(self, study: Study) -> None:
        """Create the study in the service. It needs an admin's token."""
        self.request("POST", "/v1/studies", study.model_dump(mode="json", exclude_none=True))

    def refit(self, study: str, *, wait: float = 600, component: str | None = None) -> Fit:
        """Ask for a fit, and return it once it has ended or `wait` seconds have passed."""
        study, deadline = address(study, component), time.monotonic() + wait
        fit = Fit.model_validate(self.request("POST", _path(study, "fits")))
        while fit.status in ("queued", "running") and time.monotonic() < deadline:
            time.sleep(0.2)
            fit = Fit.model_validate(self.request("GET", _path(study, "fits", str(fit.id))))
        return fit

    def followup(self, study: str, patient: str, values: Mapping[str, Any]) -> None:
        """Record a patient's follow-up, as in {"phq8": 7}."""
        self.request("PUT", _path(study, "patients", patient, "followup"), dict(values))

    def request(self, method: str, path: str, body: Any = None) -> Any:
        """Call any route, with the same retries, and return its JSON."""
        return _read(self._send(method, path, body))

    def _once(self, path: str, body: Mapping[str, Any]) -> dict[str, Any]:
        """A request that its key or its time makes safe to send again."""
        try:
            response = self._send("POST", path, body)
        except errors.Unavailable as error:
            error.key = body["key"]
            error.args = (f"{error} ({error.key})",) if error.key else error.args
            raise
        return {**_read(response), "repeat": response.status_code == 200}

    def _send(self, method: str, path: str, body: Any) -> httpx.Response:
        content = None if body is None else to_json(body, fallback=_from_numpy)
        deadline, pause = time.monotonic() + self._retry_for, 0.1
        while True:
            asked = 0
            try:
                response = self._http.request(method, path, content=content)
                if response.status_code not in _TRY_AGAIN:
                    return response
                cause, header = (
                    f"status {response.status_code}",
                    response.headers.get("Retry-After"),
                )
                asked = int(header) if header and header.isdecimal() else 0
            except httpx.TransportError as error:
                cause = type(error).__name__
            if (left := deadline - time.monotonic()) <= 0:
                cure = "try again later under the same key"
                raise errors.Unavailable(f"the service cannot be reached ({cause}); {cure}")
            # Chance in the pause keeps many phones from all coming back at once.
            time.sleep(min(left, asked + pause * random.uniform(0.5, 1.5)))
            pause = min(2 * pause, 2)

    def close(self) -> None:
        """Close the connections, as leaving a `with` block does."""
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        self.close()


def _moment(
    state: Mapping[str, Any], key: str | None, at: datetime | str | None, available: bool
) -> dict[str, Any]:
    if key is None and at is None:
        key = uuid.uuid4().hex
    return {"key": key, "at": at, "state": dict(state), "available": available}


def _path(*parts: str) -> str:
    # Dots are escaped too, since ".." would climb the path.
    return "/v1/studies/" + "/".join(quote(str(one), safe="").replace(".", "%2E") for one in parts)


def _from_numpy(value: Any) -> Any:
    if not hasattr(value, "tolist"):
        raise TypeError(f"a {type(value).__name__} cannot be sent as JSON")
    return value.tolist()


def _read(response: httpx.Response) -> Any:
    if response.is_success:
        return response.json() if response.content else None
    ours = response.headers.get("Content-Type") == "application/problem+json"
    problem = response.json() if ours else {}
    detail = problem.get("detail", f"status {response.status_code}; check the service's address")
    kind = _ERRORS.get(response.status_code, errors.VlearnError)
    raise kind(detail, problem.get("field"), problem.get("code"))
