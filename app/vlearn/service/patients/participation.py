"""Enrol, stop, exclude and erase patients, and read their history."""

from collections import defaultdict
from typing import Annotated, Any, Literal

from vlearn.analysis.policies.policy import Personal
from vlearn.errors import Conflict
from vlearn.messages import Enrolment, PolicyUsed, Reply
from vlearn.service.access import Caller
from vlearn.service.context import FromJson, Page, Service, Time, Trial, to_page
from vlearn.service.decisions.situations import YEAR_2000, is_fixed, policy_used
from vlearn.service.patients import enrolment
from vlearn.storage.paging import Record, Window
from vlearn.storage.records import decisions, patients, studies
from vlearn.storage.values import SECOND, load, now
from vlearn.study import Study
from vlearn.study.spec.variables import Value

Status = Literal["active", "paused", "withdrawn"]


class Patient(Reply):
    name: str
    status: Literal[Status, "complete"]
    """Complete: their part has lasted the study's duration, or the study is over."""
    arm: str | None
    timezone: str
    excluded: bool
    """Left out of learning."""
    decisions: int
    enrolled_at: Time
    last_at: Time | None
    """The time of their latest decision."""


class PatientStatus(Patient):
    baseline: dict[str, Value]
    ends_at: Time | None
    """When their part will have lasted the study's duration."""
    personal: int | None
    """How many fits their own policy has had; null if they have none."""
    epsilon: float


class Enrolled(PatientStatus):
    ignored: list[str]
    """The keys of the request that the study has no use for."""


class ReplacedOutcome(Reply):
    outcome: Annotated[dict[str, Value], FromJson]
    delivered: bool | None
    received_at: Time


class LoggedDecision(Reply):
    key: str
    at: Time | None
    """Null for an imported row that has a decision index instead."""
    index: float | None
    zone: str | None = None
    """The patient's at the time; null is the study's."""
    scheduled: bool = False
    """It took up the entry of a schedule."""
    source: Literal["decision", "observation", "import"]
    state: dict[str, Value]
    """As it was reported."""
    inputs: dict[str, Value]
    """As the policy saw it, with stand-ins, lags, previous actions and derived values."""
    available: bool
    paused: bool
    allowed: list[str]
    action: str
    given: str | None = None
    """What the phone gave instead, if the draw never reached it."""
    probability: float | None
    probabilities: dict[str, float] | None = None
    policy: PolicyUsed | None = None
    revision: int
    outcome: dict[str, Value] | None
    delivered: bool | None
    replaced_outcomes: list[ReplacedOutcome]


def enrol(
    service: Service, caller: Caller, study: str, name: str, given: Enrolment | None = None
) -> tuple[Enrolled, bool]:
    """Enrol a patient or change their zone, and say whether they are new."""
    with service.writing(study, [name]) as (connection, trial):
        patient = patients.find(connection, trial.id, [name]).get(name) or patients.Patient(name)
        new = not patient.id
        ignored = enrolment.apply(connection, trial, caller, patient, given or Enrolment())
    return Enrolled(**dict(status(service, study, name)), ignored=ignored), new


def set_status(
    service: Service, caller: Caller, study: str, name: str, new: Status
) -> PatientStatus:
    """A paused patient gets the first action; a withdrawn one gets no more decisions."""
    with service.writing(study, [name]) as (connection, trial):
        patient = trial.patient(connection, name)
        if (patient.status, new) == ("withdrawn", "paused"):
            raise Conflict("the patient has withdrawn; resume them first", "patient")
        if patient.status != new:
            left = now() if new == "withdrawn" else None
            patients.change(connection, patient.id, status=new, withdrawn_at=left)
            kind = "patient resumed" if new == "active" else f"patient {new}"
            studies.add_event(connection, trial.id, caller.actor, kind, patient.id)
    return status(service, study, name)


def set_excluded(
    service: Service, caller: Caller, study: str, name: str, excluded: bool
) -> PatientStatus:
    """Leave a patient out of all later fits, or take them back in."""
    with service.writing(study) as (connection, trial):
        patient = trial.patient(connection, name)
        if patient.excluded != excluded:
            patients.change(connection, patient.id, excluded=excluded)
            studies.restamp(connection, trial.id)
            kind = "patient excluded" if excluded else "patient included"
            studies.add_event(connection, trial.id, caller.actor, kind, patient.id)
    return status(service, study, name)


def erase(service: Service, caller: Caller, study: str, name: str) -> None:
    with service.writing(study, slow=True, even_if_complete=True) as (connection, trial):
        patient = trial.patient(connection, name)
        patients.erase(connection, patient)
        studies.restamp(connection, trial.id)
        rows = patient.decisions
        studies.add_event(
            connection, trial.id, caller.actor, "patient erased", patient.id, rows=rows
        )
    service.database.flush()


def status(service: Service, study: str, name: str) -> PatientStatus:
    with service.reading(study) as (connection, trial):
        row = trial.patient(connection, name)
    learning = trial.study.learning
    fits = (
        Personal.model_validate_json(row.policy).fits if row.policy and learning.personalize else 0
    )
    return PatientStatus(
        **_fields(trial, row),
        baseline=load(row.baseline) or {},
        ends_at=trial.end_of(row.first_at),
        personal=fits or None,
        epsilon=learning.epsilon.after(fits),
    )


def listing(service: Service, study: str, window: Window, containing: str = "") -> Page[Patient]:
    with service.reading(study) as (connection, trial):
        found = patients.listing(connection, trial.id, window, containing)
    return to_page(found, lambda row: Patient(**_fields(trial, row)))


def history(service: Service, study: str, name: str, window: Window) -> Page[LoggedDecision]:
    """A patient's decisions in time order."""
    with service.reading(study) as (connection, trial):
        patient = trial.patient(connection, name)
        found = decisions.listing(connection, patient.id, window)
        replaced = defaultdict(list)
        for old in decisions.replaced(connection, [row.id for row in found[0]]):
            replaced[old.decision_id].append(ReplacedOutcome(**old._asdict()))
    return to_page(found, lambda row: _logged(trial.study, patient, row, replaced[row.id]))


def _fields(trial: Trial, patient: Record | patients.Patient) -> dict[str, Any]:
    # An imported decision index is no time.
    clocked = patient.last_at is not None and patient.last_at >= YEAR_2000
    complete = patient.status != "withdrawn" and trial.has_completed(patient.first_at)
    kept = ("name", "arm", "excluded", "decisions", "enrolled_at")
    return {name: getattr(patient, name) for name in kept} | {
        "status": "complete" if complete else patient.status,
        "timezone": patient.timezone or trial.study.timezone,
        "last_at": patient.last_at if clocked else None,
    }


def _logged(
    study: Study, patient: patients.Patient, row: Record, replaced: list[ReplacedOutcome]
) -> LoggedDecision:
    flags = zip(study.actions, row.allowed, strict=True)
    fields = row._asdict() | {"action": study.actions[row.action]}
    if row.probabilities:
        fields["probabilities"] = dict(zip(study.actions, load(row.probabilities), strict=True))
    if row.epsilon is not None:  # An imported row may have probabilities, but no policy of ours.
        fields["policy"] = policy_used(
            row.version, row.personal, row.epsilon, is_fixed(study, patient)
        )
    fields |= {name: load(fields[name]) for name in ("state", "inputs", "outcome")}
    fields["inputs"] = {name: one for name, one in fields["inputs"].items() if "." not in name}
    fields["scheduled"] = row.entry_id is not None
    fields["given"] = None if row.given is None else study.actions[row.given]
    fields |= {"at": None, "index": row.at / SECOND} if row.indexed else {"index": None}
    fields["allowed"] = [action for action, flag in flags if flag == "1"]
    return LoggedDecision(**fields, replaced_outcomes=replaced)
