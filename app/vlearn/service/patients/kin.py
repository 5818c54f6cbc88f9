"""In a study of components, a patient has a row in each. These keep the rows one person."""

from collections.abc import Sequence

from sqlalchemy import Connection

from vlearn.service.context import Trial
from vlearn.storage.records import enrolments, patients
from vlearn.storage.records.patients import Patient

Others = dict[str, Patient]  # by component
_PERSONAL = (
    *("status", "withdrawn_at", "paused_until", "excluded", "arm"),
    *("baseline", "timezone", "earlier_zones"),
)


def rows_of(connection: Connection, trial: Trial, patient: Patient) -> list[Patient]:
    """The patient's row in every component. A pilot's patient is in one alone."""
    if not trial.family or patient.pilot:
        return [patient]
    return [patient, *others(connection, trial, [patient])[patient].values()]


def others(connection: Connection, trial: Trial, among: Sequence[Patient]) -> dict[Patient, Others]:
    """Their rows in the other components.

    Each is moved past the turns taken there, so that the audit knows what each decision could see.
    """
    by_name = {one.name: one for one in among}
    names = {home.id: name for name, home in trial.family.items() if home.id != trial.id}
    found: dict[Patient, Others] = {one: {} for one in among}
    for other in patients.in_studies(connection, names, by_name) if names else ():
        own = by_name[other.name]
        found[own][names[other.study_id or 0]] = other
        own.turns = max(own.turns, other.turns)
    return found


def share(connection: Connection, trial: Trial, patient: Patient) -> None:
    """Give the other components the patient's details, and enrol them where they are new."""
    if not trial.family:
        return
    details = {name: getattr(patient, name) for name in _PERSONAL}
    known = {one.study_id: one for one in rows_of(connection, trial, patient)}
    for home in trial.family.values():
        if (other := known.get(home.id)) is None:
            other = Patient(patient.name, **details)
            patients.enrol(connection, home.id, [other])
        elif other is not patient:
            patients.change(connection, other.id, **details)
        if patient.arm:
            enrolments.change(connection, other.id, arm=patient.arm)
