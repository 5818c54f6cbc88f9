"""Phone numbers and e-mail addresses. No other table holds one."""

from collections.abc import Collection, Sequence

from sqlalchemy import Connection, select

from vlearn.storage.db.database import upsert
from vlearn.storage.paging import Record
from vlearn.storage.schema import contacts, patients


def of(connection: Connection, patient_ids: Collection[int]) -> dict[int, Record]:
    query = select(contacts).where(contacts.c.patient_id.in_(patient_ids))
    return {row.patient_id: row for row in connection.execute(query)}


def save(connection: Connection, patient_id: int, **values: str | None) -> None:
    row = upsert(connection, contacts).values(patient_id=patient_id, **values)
    connection.execute(row.on_conflict_do_update(index_elements=["patient_id"], set_=values))


def owners(connection: Connection, study_id: int, phone: str) -> Sequence[str]:
    """The patients who have this number. A couple may share a phone."""
    query = select(patients.c.name).join(contacts).where(contacts.c.phone == phone)
    return connection.scalars(query.where(patients.c.study_id == study_id)).all()
