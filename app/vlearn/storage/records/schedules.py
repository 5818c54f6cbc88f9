"""The entries of schedules. An entry is open until a decision or an observation takes it up."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from sqlalchemy import Connection, insert, select, update

from vlearn.storage.paging import Record
from vlearn.storage.records.patients import Patient
from vlearn.storage.schema import scheduled


def open_entries(connection: Connection, among: Iterable[Patient]) -> dict[int, list[Record]]:
    """By patient id, in the order in which they were drawn."""
    found: dict[int, list[Record]] = defaultdict(list)
    if ids := [patient.id for patient in among if patient.entries]:
        query = select(scheduled).where(scheduled.c.patient_id.in_(ids), ~scheduled.c.settled)
        for entry in connection.execute(query.order_by(scheduled.c.id)):
            found[entry.patient_id].append(entry)
    return found


def add(connection: Connection, patient: Patient, row: Mapping[str, Any]) -> Record:
    patient.entries += 1
    values = {name: row[name] for name in scheduled.c.keys() if name in row}  # noqa: SIM118
    return connection.execute(insert(scheduled).returning(scheduled), values).one()


def settle(connection: Connection, patient: Patient, entry_id: int) -> None:
    connection.execute(update(scheduled).filter_by(id=entry_id).values(settled=True))


def withhold(connection: Connection, entry_id: int) -> None:
    connection.execute(update(scheduled).filter_by(id=entry_id).values(withheld=True))


def action_of(connection: Connection, entry_id: int) -> int:
    return int(connection.execute(select(scheduled.c.action).filter_by(id=entry_id)).scalar_one())
