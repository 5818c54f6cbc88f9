"""What is settled when a patient joins: their baseline, their time zone and their arm."""

from collections.abc import Sequence
from dataclasses import replace
from math import isnan, nan

from sqlalchemy import Connection

from vlearn.errors import Conflict, InvalidInput
from vlearn.messages import Enrolment
from vlearn.service.access import Access, Caller
from vlearn.service.context import Trial
from vlearn.service.decisions.times import to_moment
from vlearn.service.delivery import contacts
from vlearn.service.delivery.planning import replan
from vlearn.service.patients import kin
from vlearn.storage.records import enrolments, patients, studies
from vlearn.storage.records.patients import Patient
from vlearn.storage.values import dump, load
from vlearn.study import Study
from vlearn.study.spec.arms import allocate, stratum_of
from vlearn.study.spec.columns import is_timezone
from vlearn.study.spec.variables import to_numbers


def apply(
    connection: Connection, trial: Trial, caller: Caller, patient: Patient, given: Enrolment
) -> list[str]:
    """Enrol a patient or change what may change, on record. Returns the keys that were ignored."""
    study = trial.study
    if patient.pilot:
        raise Conflict("this is the id of a pilot's patient; use another in the trial", "patient")
    rows = kin.rows_of(connection, trial, patient)
    last_at = max((one.last_at for one in rows if one.last_at is not None), default=None)
    person = replace(patient, decisions=sum(one.decisions for one in rows), last_at=last_at)
    changes = _zone(study, person, given) | _baseline(study, caller, person, given)
    for name, value in changes.items():
        setattr(patient, name, value)
    if new := not patient.id:
        baseline_of(study, patient)
        join(connection, trial, [patient])
    elif changes:
        patients.change(connection, patient.id, **changes)
        kin.share(connection, trial, patient)
    keys: list[str] = [key for key in ("timezone", "baseline") if key in changes]
    keys += contacts.apply(connection, trial, caller, patient, given)
    if new:
        studies.add_event(connection, trial.id, caller.actor, "patient enrolled", patient.id)
    elif keys:
        studies.add_event(
            connection, trial.id, caller.actor, "patient changed", patient.id, keys=keys
        )
    if study.timetable:
        replan(connection, trial, [patient])
    unknown = [f"baseline.{name}" for name in given.baseline if name not in study.baseline]
    unknown += contacts.unused(study, given)
    return [key[:200] for key in [*(given.model_extra or ()), *unknown][:100]]


def join(connection: Connection, trial: Trial, among: Sequence[Patient]) -> None:
    """Enrol those who are new, and give an arm to those who need one."""
    new = [patient for patient in among if not patient.id]
    if new and trial.family:
        # Two components that each began with their own roll would wait for each other.
        enrolments.hold(connection, next(iter(trial.family.values())).id)
    patients.enrol(connection, trial.id, new)
    for patient in new:
        kin.share(connection, trial, patient)
    for patient in among if trial.study.arms else ():
        if patient.arm is None:
            _allocate(connection, trial, patient)
            patients.change(connection, patient.id, arm=patient.arm)
            enrolments.change(connection, patient.id, arm=patient.arm)
            kin.share(connection, trial, patient)


def _allocate(connection: Connection, trial: Trial, patient: Patient) -> None:
    """From one roll and one secret, the first component's, whichever the patient came through."""
    study, first = trial.study, next(iter(trial.family.values()), trial)
    strata = {name: study.baseline[name] for name in study.randomization.stratify}
    stratum = stratum_of(strata, baseline_of(study, patient))
    place = enrolments.next_place(connection, first.id, stratum)
    patient.arm = _arm_of_cluster(connection, trial, patient)
    if patient.arm is None:
        patient.arm = allocate(study.arms, first.secret, stratum, place)
        rows = {one.study_id: one.id for one in kin.rows_of(connection, trial, patient)}
        allocation = {"stratum": stratum, "place": place, "revision": trial.revision}
        enrolments.change(connection, rows[first.id], **allocation)


def _arm_of_cluster(connection: Connection, trial: Trial, patient: Patient) -> str | None:
    """The first of a cluster is allocated, in their own stratum, and the others follow."""
    if (name := trial.study.cluster) is None:
        return None
    own, others = load(patient.baseline)[name], patients.everyone(connection, trial.id)
    allocated = (one for one in others if one.arm and not one.pilot)
    return next((one.arm for one in allocated if (load(one.baseline) or {}).get(name) == own), None)


def baseline_of(study: Study, patient: Patient) -> dict[str, float]:
    """As numbers, with NaN only where a value stands in."""
    stored, numbers = load(patient.baseline) or {}, {}
    for name, variable in study.baseline.items():
        value = stored.get(name, variable.earlier if patient.id else None)
        if value is None and variable.missing == "refuse":
            cause = "is missing; send it when the patient is enrolled"
            raise InvalidInput(f"baseline.{name}: {cause}", f"baseline.{name}")
        if variable.levels and value is not None:
            value = (
                variable.levels.index(value) if name in stored else variable.to_number(value, name)
            )
        numbers[name] = nan if value is None else float(value)
    return numbers


def _zone(study: Study, patient: Patient, given: Enrolment) -> dict[str, str | None]:
    """The rows that are stored keep their zone, and so do late ones from before the change."""
    if given.timezone in (None, patient.timezone):
        return {}
    if not is_timezone(given.timezone):
        cause = f'unknown zone {given.timezone!r}; use one like "Europe/Paris"'
        raise InvalidInput(f"timezone: {cause}", "timezone")
    earlier = load(patient.earlier_zones) or []
    if given.since or patient.last_at is not None:
        since = (
            to_moment(given.since, study, patient) if given.since else (patient.last_at or 0) + 1
        )
        earlier = [*(one for one in earlier if one[0] < since), [since, patient.zone_at(since - 1)]]
    return {"timezone": given.timezone, "earlier_zones": dump(earlier) if earlier else None}


def _baseline(
    study: Study, caller: Caller, patient: Patient, given: Enrolment
) -> dict[str, str | None]:
    """Stored decisions keep the values that they were drawn with, whatever is corrected here."""
    declared = {name: one for name, one in given.baseline.items() if name in study.baseline}
    stored, numbers = load(patient.baseline) or {}, to_numbers(study.baseline, declared, "baseline")
    sent = {n: study.baseline[n].to_value(one) for n, one in numbers.items() if not isnan(one)}
    deliberate = caller.reason and caller.may(Access.COORDINATOR, study.name)
    for name in [name for name, value in sent.items() if stored.get(name) != value]:
        field = f"baseline.{name}"
        if patient.arm and name in (*study.randomization.stratify, study.cluster):
            raise Conflict(
                f"{field}: cannot change, since it went into their arm; leave it out", field
            )
        if name in stored and patient.decisions and not deliberate:
            cure = "a coordinator can correct it, with a reason"
            raise Conflict(f"{field}: has gone into decisions already; {cure}", field)
    return {} if stored | sent == stored else {"baseline": dump(stored | sent)}
