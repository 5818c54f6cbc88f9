"""Keep each patient's next moment of the timetable up to date."""

from collections.abc import Iterable

from sqlalchemy import Connection

from vlearn.service.context import Trial
from vlearn.service.delivery.contacts import times_of
from vlearn.storage.delivery import timetables
from vlearn.storage.paging import Record
from vlearn.storage.records.patients import Patient
from vlearn.storage.values import SECOND, now
from vlearn.study.protocol.timetable import slots

BATCH = 5000


def replan(connection: Connection, trial: Trial, among: Iterable[Patient | Record]) -> None:
    """Call it when these patients' times, zone or status have changed.

    A moment that is due already stays, and the one after it follows the change.
    """
    own, moment = [one for one in among if not one.pilot], now()
    for first in range(0, len(own), BATCH):
        batch = own[first : first + BATCH]
        plans = timetables.of(connection, [one.id for one in batch])
        due = {patient for patient, plan in plans.items() if (plan.next_at or moment + 1) <= moment}
        due = due if trial.study.timetable else set()
        rows = [
            next_moment(trial, one, plans.get(one.id), moment) for one in batch if one.id not in due
        ]
        timetables.save(connection, rows)


def next_moment(
    trial: Trial, patient: Patient | Record, plan: Record | None, after: int | None
) -> dict[str, object]:
    """The patient's row of `timetables`, with their first moment after a time, or with none."""
    row = {"patient_id": patient.id, "study_id": trial.id, "next_at": None, "next_key": None}
    if after is None or not (times := times_of(trial.study, plan)):
        return dict(row)
    zone = patient.timezone or trial.study.timezone
    slot = next(slots(times, zone, trial.secret, patient.name, after / SECOND))
    return {**row, "next_at": slot.at * SECOND, "next_key": slot.key}
