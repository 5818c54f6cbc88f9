"""The entries of schedules. An entry is open until a decision or an observation takes it up."""

from collections.abc import Mapping, Sequence
from typing import Any

from sqlalchemy import Connection, bindparam, insert, select, union, update

from vlearn.storage.paging import Record
from vlearn.storage.records.patients import Patient
from vlearn.storage.schema import scheduled

_THEIRS = select(scheduled).where(scheduled.c.patient_id == bindparam("patient"))
_MATCHING = union(
    _THEIRS.where(scheduled.c.key.in_(bindparam("keys", expanding=True))),
    _THEIRS.where(scheduled.c.at.between(bindparam("earliest"), bindparam("latest"))),
)
_ADD = insert(scheduled).returning(scheduled)


def matching(
    connection: Connection,
    patient: Patient,
    keys: Sequence[str],
    earliest: int = 0,
    latest: int = 2**62,
) -> Sequence[Record]:
    """The patient's entries that have one of the keys, or a time within the span."""
    values = {"patient": patient.id, "keys": keys, "earliest": earliest, "latest": latest}
    return connection.execute(_MATCHING, values).all() if patient.entries else []


def add(connection: Connection, patient: Patient, row: Mapping[str, Any]) -> Record:
    patient.entries += 1
    return connection.execute(_ADD, row).one()


def settle(connection: Connection, entry_id: int, *, withheld: bool) -> None:
    settled = update(scheduled).filter_by(id=entry_id).values(settled=True, withheld=withheld)
    connection.execute(settled)


def withhold(connection: Connection, entry_id: int) -> None:
    connection.execute(update(scheduled).filter_by(id=entry_id).values(withheld=True))
