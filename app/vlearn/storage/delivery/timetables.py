"""Each patient's own times, and their next moment."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from sqlalchemy import Connection, select

from vlearn.storage.db.database import upsert
from vlearn.storage.paging import Record
from vlearn.storage.schema import patients, timetables


def of(connection: Connection, patient_ids: Collection[int]) -> dict[int, Record]:
    query = select(timetables).where(timetables.c.patient_id.in_(patient_ids))
    return {row.patient_id: row for row in connection.execute(query)}


def save(connection: Connection, rows: Sequence[Mapping[str, Any]]) -> None:
    """Each row has a `patient_id` and a `study_id`, and the columns to set."""
    if rows:
        adding = upsert(connection, timetables)
        changes = {name: adding.excluded[name] for name in rows[0]}
        connection.execute(
            adding.on_conflict_do_update(index_elements=["patient_id"], set_=changes), rows
        )


def due(connection: Connection, study_id: int, moment: int, most: int) -> Sequence[str]:
    """The names of the patients whose next moment has come.

    The latest moments come first, so that making up for an outage delays nobody who is on time.
    """
    query = select(patients.c.name).join_from(timetables, patients)
    waiting = query.where(timetables.c.study_id == study_id, timetables.c.next_at <= moment)
    return connection.scalars(waiting.order_by(timetables.c.next_at.desc()).limit(most)).all()
