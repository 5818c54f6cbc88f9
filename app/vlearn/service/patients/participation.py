"""Enrol, stop, exclude and erase patients, and read their history."""

from collections import defaultdict
from datetime import datetime
from typing import Annotated, Any, Literal

from sqlalchemy import Connection

from vlearn.errors import Conflict, Forbidden, InvalidInput
from vlearn.messages import Enrolment, Message, PolicyUsed, Reply
from vlearn.service import changes
from vlearn.service.access import Access, Caller
from vlearn.service.context import FromJson, Page, Service, Time, Trial, no_such_patient, to_page
from vlearn.service.decisions.moments import personal_policy
from vlearn.service.decisions.rows import is_fixed, policy_used
from vlearn.service.decisions.times import YEAR_2000
from vlearn.service.delivery.planning import replan
from vlearn.service.patients import enrolment, kin
from vlearn.storage.paging import Record, Window
from vlearn.storage.records import decisions, patients, studies
from vlearn.storage.values import DAY, SECOND, load, now, to_datetime, to_micros
from vlearn.study import Study
from vlearn.study.protocol.zones import to_zone
from vlearn.study.spec.arms import LEARNED
from vlearn.study.spec.variables import Value

Status = Literal["active", "paused", "withdrawn"]
Decider = Literal["pause", "unavailable", "file", "elsewhere", "arm", "rules", "start", "policy"]
END_OF_PAUSE = Caller("admin", "the end of the pause")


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
    paused_until: Time | None
    """When their pause will end by itself."""
    ends_at: Time | None
    """When their part will have lasted the study's duration."""
    personal: int | None
    """How many fits their own policy has had; null if they have none."""
    epsilon: float
    last_change: int
    """The id of their latest entry in the audit trail. Send it as `seen` with a change, which is
    then refused if another has come in between."""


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
    message: Annotated[Message | None, FromJson] = None
    given: str | None = None
    """What the phone gave instead, if the draw never reached it."""
    received: str
    """What the patient got: `given` if that is set, the first action if the drawn one was not
    delivered, and otherwise `action`."""
    decided_by: Decider
    probability: float | None
    probabilities: dict[str, float] | None = None
    policy: PolicyUsed | None = None
    revision: int
    outcome: dict[str, Value] | None
    delivered: bool | None
    replaced_outcomes: list[ReplacedOutcome]


def enrol(
    service: Service,
    caller: Caller,
    study: str,
    name: str,
    given: Enrolment | None = None,
    *,
    only_new: bool = False,
) -> tuple[Enrolled, bool]:
    """Enrol a patient or change their details, and say whether they are new."""
    with service.writing(study, [name]) as (connection, trial):
        patient = patients.find(connection, trial.id, [name]).get(name) or patients.Patient(name)
        new, ignored = not patient.id, []
        if not changes.is_repeat(connection, caller):
            if only_new and not new:
                raise Conflict(f"“{name}” is enrolled already; check the ID", "patient")
            if new and caller.seen is not None:  # They were erased after the caller saw them.
                raise no_such_patient(name)
            _require_seen(connection, trial, caller, patient)
            ignored = enrolment.apply(connection, trial, caller, patient, given or Enrolment())
    return Enrolled(**dict(status(service, study, name)), ignored=ignored), new


def set_status(
    service: Service,
    caller: Caller,
    study: str,
    name: str,
    new: Status,
    until: datetime | None = None,
) -> PatientStatus:
    """A paused patient gets the first action; a withdrawn one gets no more decisions.

    A pause may have an end, `until`.
    """
    with service.writing(study, [name]) as (connection, trial):
        patient = trial.patient(connection, name)
        if not changes.is_repeat(connection, caller):
            end = (
                _end_of_pause(trial, caller, patient, until) if until and new == "paused" else None
            )
            if (patient.status, patient.paused_until) != (new, end):
                _require_seen(connection, trial, caller, patient)
                change_status(connection, trial, caller, patient, new, end)
    return status(service, study, name)


def change_status(
    connection: Connection,
    trial: Trial,
    caller: Caller,
    patient: patients.Patient,
    new: Status,
    until: int | None = None,
) -> None:
    """Under the patient's lock."""
    if (patient.status, new) == ("withdrawn", "paused"):
        raise Conflict("the patient has withdrawn; resume them first", "patient")
    if (patient.status, patient.paused_until) == (new, until):
        return
    left = now() if new == "withdrawn" else None
    kind = "patient resumed" if new == "active" else f"patient {new}"
    detail = {"until": to_datetime(until)} if until else {}
    for one in kin.rows_of(connection, trial, patient):
        patients.change(connection, one.id, status=new, withdrawn_at=left, paused_until=until)
        studies.add_event(connection, one.study_id, caller.actor, kind, one.id, **detail)
    if trial.study.timetable and new == "active":
        replan(connection, trial, [patient])


def end_pauses(service: Service, study: str) -> bool:
    """Resume some patients whose pause has run out. False if there were none."""
    with service.reading(study) as (connection, trial):
        names = [] if trial.complete else patients.with_ended_pauses(connection, trial.id)
    if names:
        with service.writing(study, names) as (connection, trial):
            for patient in patients.find(connection, trial.id, names).values():
                if patient.paused_until and patient.paused_until <= now():
                    change_status(connection, trial, END_OF_PAUSE, patient, "active")
    return bool(names)


def _end_of_pause(trial: Trial, caller: Caller, patient: patients.Patient, until: datetime) -> int:
    zone = to_zone(patient.timezone or trial.study.timezone)
    end = to_micros(until if until.tzinfo else until.replace(tzinfo=zone))
    if not now() < end < now() + 3650 * DAY:
        raise InvalidInput("until: give a time within the next ten years", "until")
    sooner = patient.status == "paused" and end < (patient.paused_until or end + 1)
    if sooner and not caller.may(Access.COORDINATOR, trial.study.name):
        raise Forbidden("only a coordinator can shorten a pause; leave out until", "until")
    return end


def set_excluded(
    service: Service, caller: Caller, study: str, name: str, excluded: bool
) -> PatientStatus:
    """Leave a patient out of all later fits, or take them back in."""
    with service.writing(study) as (connection, trial):
        patient = trial.patient(connection, name)
        if patient.excluded != excluded and not changes.is_repeat(connection, caller):
            _require_seen(connection, trial, caller, patient)
            kind = "patient excluded" if excluded else "patient included"
            for one in kin.rows_of(connection, trial, patient):
                patients.change(connection, one.id, excluded=excluded)
                studies.restamp(connection, one.study_id or trial.id)
                studies.add_event(connection, one.study_id, caller.actor, kind, one.id)
    return status(service, study, name)


def erase(service: Service, caller: Caller, study: str, name: str) -> None:
    with service.writing(study, slow=True, even_if_complete=True) as (connection, trial):
        if changes.is_repeat(connection, caller):
            return
        patient = trial.patient(connection, name)
        _require_seen(connection, trial, caller, patient)
        for one in kin.rows_of(connection, trial, patient):
            patients.erase(connection, one)
            studies.restamp(connection, one.study_id or trial.id)
            studies.add_event(
                connection, one.study_id, caller.actor, "patient erased", one.id, rows=one.decisions
            )
    service.database.flush()


def status(service: Service, study: str, name: str) -> PatientStatus:
    with service.reading(study) as (connection, trial):
        row = trial.patient(connection, name)
        last_change = changes.last_change(connection, trial, row.id)
    learns = _arm_policy(trial.study, row) == LEARNED
    personal = personal_policy(trial.study, row) if learns else None
    return PatientStatus(
        **_fields(trial, row),
        baseline=load(row.baseline) or {},
        paused_until=row.paused_until,
        ends_at=trial.end_of(row.first_at),
        personal=personal.fits if personal else None,
        epsilon=trial.study.learning.epsilon.after(personal.fits if personal else 0),
        last_change=last_change,
    )


def listing(service: Service, study: str, window: Window) -> Page[Patient]:
    with service.reading(study) as (connection, trial):
        found = patients.listing(connection, trial.id, window)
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


def _require_seen(
    connection: Connection, trial: Trial, caller: Caller, patient: patients.Patient
) -> None:
    changes.require_seen(connection, trial, caller, changes.OF_PATIENT, patient.id)


def _arm_policy(study: Study, patient: patients.Patient) -> str:
    return study.arms[patient.arm].policy if patient.arm in study.arms else LEARNED


def _decider(study: Study, patient: patients.Patient, row: Record) -> Decider:
    """The first of these that settled the action, or its probabilities."""
    choice = row.allowed.count("1") > 1
    causes: dict[Decider, bool] = {
        "pause": row.paused,
        "unavailable": not row.available,
        "file": row.imported,
        "elsewhere": row.epsilon is None,
        "arm": is_fixed(study, patient) or (choice and _arm_policy(study, patient) != LEARNED),
        "rules": not choice,
        "start": row.version is None,
    }
    return next((cause for cause, holds in causes.items() if holds), "policy")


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
    undelivered = row.delivered is not None and not row.delivered
    fields["received"] = fields["given"] or study.actions[0 if undelivered else row.action]
    fields["decided_by"] = _decider(study, patient, row)
    fields |= {"at": None, "index": row.at / SECOND} if row.indexed else {"index": None}
    fields["allowed"] = [action for action, flag in flags if flag == "1"]
    return LoggedDecision(**fields, replaced_outcomes=replaced)
