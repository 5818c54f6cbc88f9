"""A request for a decision or an observation: what identifies it, and whether it may be stored."""

import hashlib
from dataclasses import dataclass
from math import isnan

from vlearn.analysis.policies.serving import key_at
from vlearn.decision.step import missing_state
from vlearn.errors import Conflict
from vlearn.messages import DecisionRequest, ObservationRequest
from vlearn.service.access import Caller
from vlearn.service.context import Trial, no_such_patient
from vlearn.service.decisions import times
from vlearn.service.decisions.moments import Moment
from vlearn.service.patients.enrolment import baseline_of
from vlearn.storage.records.patients import Patient
from vlearn.storage.values import now
from vlearn.study import Study
from vlearn.study.spec.variables import to_numbers


@dataclass(frozen=True, eq=False)
class Ask:
    caller: Caller
    patient: str
    request: DecisionRequest
    earliest: int | None = None  # see `times.earliest_start`; a queue settles it for its entries
    may_be_late: bool = False  # as the timetable is, after an outage


@dataclass(eq=False, slots=True)
class Identified:
    request: DecisionRequest
    patient: Patient  # with an id of 0 if they are not enrolled
    key: str
    at: int
    fingerprint: str
    observed: int | None  # the action of an observation
    earliest: int | None = None
    may_be_late: bool = False


def identify(
    study: Study, patient: Patient, request: DecisionRequest, days_ahead: int = 1
) -> Identified:
    given = times.to_moment(request.at, study, patient, days_ahead) if request.at else None
    at = given or now()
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
    return Identified(request, patient, request.key or key_at(at), at, fingerprint, observed)


def admit(trial: Trial, one: Identified, *, ahead: bool = False) -> Moment:
    """The moment of a new request. `ahead` is for the entry of a schedule."""
    study, patient, live = trial.study, one.patient, one.observed is None
    check_patient(study, patient, None if live else one.at)
    times.check_clock(study, one.at, may_be_early=ahead, may_be_late=one.may_be_late or not live)
    earliest = one.earliest
    if one.at < (times.earliest_start(study, patient, [one.at]) if earliest is None else earliest):
        raise times.clock_error("long before the patient's other rows, and would move their start")
    state = to_numbers(study.state, one.request.state, "state")
    for name, variable in study.state.items():
        if isnan(state[name]) and not live and one.at < trial.added_at.get(name, 0):
            state[name] = variable.to_number(variable.earlier, name)
        carried = variable.missing == "last"
        if isnan(state[name]) and (variable.missing == "refuse" or (carried and not patient.id)):
            raise missing_state(name, carried)
    if study.baseline:
        state |= baseline_of(study, patient)
    return Moment(patient, one.key, one.at, state, one.request.available, observed=one.observed)


def check_patient(study: Study, patient: Patient, observed_at: int | None = None) -> None:
    """An observation from before a withdrawal is still taken."""
    if not patient.id and study.enrolment == "closed":
        raise no_such_patient(patient.name)
    if patient.pilot:
        raise Conflict("this is the id of a pilot's patient; use another in the trial", "patient")
    earlier = observed_at is not None and observed_at <= (patient.withdrawn_at or 0)
    if patient.status == "withdrawn" and not earlier:
        cause = "the patient has withdrawn; send no more of their states"
        raise Conflict(cause, "patient", "patient_withdrawn")
