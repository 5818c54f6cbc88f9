"""A request for a decision or an observation: what identifies it, and whether it may be stored."""

import hashlib
from dataclasses import dataclass
from math import isnan

from vlearn.errors import Conflict, InvalidInput
from vlearn.messages import DecisionRequest, ObservationRequest
from vlearn.service.access import Caller
from vlearn.service.context import no_such_patient
from vlearn.service.decisions.situations import Moment, missing_state, to_moment
from vlearn.service.monitoring.alerts import span
from vlearn.service.patients.enrolment import baseline_of
from vlearn.storage.records.patients import Patient
from vlearn.storage.values import now, to_datetime
from vlearn.study import Study
from vlearn.study.spec.variables import to_numbers


@dataclass(frozen=True, eq=False)
class Ask:
    caller: Caller
    patient: str
    request: DecisionRequest


@dataclass(eq=False, slots=True)
class Identified:
    request: DecisionRequest
    patient: Patient  # with an id of 0 if they are not enrolled
    key: str
    at: int
    fingerprint: str
    observed: int | None  # the action of an observation


def identify(
    study: Study, patient: Patient, request: DecisionRequest, days_ahead: int = 1
) -> Identified:
    given = to_moment(request.at, study, patient, days_ahead) if request.at else None
    at = given or now()
    key = request.key or to_datetime(at).isoformat().replace("+00:00", "Z")
    # The order of the fields, nulls, and 5 against 5.0 do not make a request another one.
    state = sorted(
        (name, int(value) if isinstance(value, float) and value.is_integer() else value)
        for name, value in request.state.items()
        if value is not None
    )
    content: list[object] = [given, state, request.available]
    observed = None
    if isinstance(request, ObservationRequest):
        content += [request.action, request.probability]
        observed = study.action_index(request.action)
    fingerprint = hashlib.blake2b(ascii(content).encode(), digest_size=12).hexdigest()
    return Identified(request, patient, key, at, fingerprint, observed)


def admit(study: Study, one: Identified, *, ahead: bool = False) -> Moment:
    """The moment of a new request. `ahead` is for the entry of a schedule."""
    patient, live = one.patient, one.observed is None
    if not patient.id and study.enrolment == "closed":
        raise no_such_patient(patient.name)
    if patient.pilot:
        raise Conflict("this is the id of a pilot's patient; use another in the trial", "patient")
    if patient.status == "withdrawn" and (live or one.at > (patient.withdrawn_at or 0)):
        cause = "the patient has withdrawn; send no more of their states"
        raise Conflict(cause, "patient", "patient_withdrawn")
    if limit := study.max_clock_error:
        # An observation may be late, and a schedule early.
        error = one.at - now()
        if (error > span(limit) and not ahead) or (-error > span(limit) and live):
            cause = (
                f"is more than {limit} {'ahead of' if error > 0 else 'behind'} the server's clock"
            )
            raise InvalidInput(f"at: {cause}; check the phone's clock", "at", "clock_error")
    state = to_numbers(study.state, one.request.state, "state")
    for name, variable in study.state.items():
        carried = variable.missing == "last"
        if isnan(state[name]) and (variable.missing == "refuse" or (carried and not patient.id)):
            raise missing_state(name, carried)
    if study.baseline:
        state |= baseline_of(study, patient)
    return Moment(patient, one.at, patient.zone_at(one.at), state, one.request.available)
