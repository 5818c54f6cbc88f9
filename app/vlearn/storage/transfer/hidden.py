"""Patients who belong to no study while an import writes their rows."""

from collections.abc import Iterator, Sequence

from sqlalchemy import Connection, delete, select, update

from vlearn.storage.paging import Record
from vlearn.storage.records import enrolments
from vlearn.storage.schema import patients

MOST_IDS = 5000  # in one statement
_HIDDEN = patients.c.study_id.is_(None)


def everyone(connection: Connection) -> Sequence[Record]:
    """The patients of imports that have not ended."""
    return connection.execute(select(patients).where(_HIDDEN)).all()


def reveal(connection: Connection, study_id: int, ids: Sequence[int]) -> int:
    """Give hidden patients to a study, and say how many of them there still were."""
    change = update(patients).where(_HIDDEN).values(study_id=study_id)
    parts = (ids[start : start + MOST_IDS] for start in range(0, len(ids), MOST_IDS))
    found = sum(connection.execute(change.where(patients.c.id.in_(one))).rowcount for one in parts)
    enrolments.add(connection, study_id, ids)
    return found


def discard(connection: Connection, group: Sequence[Record]) -> None:
    """Delete hidden patients with their rows."""
    theirs = patients.c.id.in_([patient.id for patient in group])
    connection.execute(delete(patients).where(_HIDDEN, theirs))


def groups(among: Sequence[Record], most_rows: int) -> Iterator[list[Record]]:
    """Patients a few at a time. One who has more than `most_rows` comes alone."""
    group: list[Record] = []
    rows = 0
    for patient in among:
        if group and (rows + patient.decisions > most_rows or len(group) == MOST_IDS):
            yield group
            group, rows = [], 0
        group.append(patient)
        rows += patient.decisions
    if group:
        yield group
