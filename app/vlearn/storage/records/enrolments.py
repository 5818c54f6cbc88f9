"""The roll of everyone who joined a study, with the place that gave each their arm."""

from collections.abc import Sequence

from sqlalchemy import Connection, func, insert, select, update

from vlearn.storage.paging import Record
from vlearn.storage.schema import enrolments, patients, studies

MOST_IDS = 5000  # in one statement


def add(connection: Connection, study_id: int, patient_ids: Sequence[int]) -> None:
    _count(connection, study_id, len(patient_ids))
    for start in range(0, len(patient_ids), MOST_IDS):
        new = patients.c.id.in_(patient_ids[start : start + MOST_IDS])
        rows = select(patients.c.id, patients.c.study_id, patients.c.name).where(new)
        connection.execute(insert(enrolments).from_select(["patient_id", "study_id", "name"], rows))


def next_place(connection: Connection, study_id: int, stratum: str) -> int:
    """The first free place of a stratum. Nobody else can take one until the commit."""
    hold(connection, study_id)
    query = select(func.max(enrolments.c.place)).filter_by(study_id=study_id, stratum=stratum)
    last: int | None = connection.scalar(query)
    return 0 if last is None else last + 1


def change(connection: Connection, patient_id: int, **values: object) -> None:
    connection.execute(update(enrolments).filter_by(patient_id=patient_id).values(values))


def forget_name(connection: Connection, patient_id: int) -> None:
    change(connection, patient_id, name=None)


def everyone(connection: Connection, study_id: int) -> Sequence[Record]:
    query = select(enrolments).filter_by(study_id=study_id).order_by(enrolments.c.patient_id)
    return connection.execute(query).all()


def _count(connection: Connection, study_id: int, more: int) -> None:
    """This also locks the study's row, which decisions only read."""
    counted = update(studies).filter_by(id=study_id).values(enrolled=studies.c.enrolled + more)
    connection.execute(counted)


def hold(connection: Connection, study_id: int) -> None:
    """Keep others from enrolling in this study until the transaction ends."""
    _count(connection, study_id, 0)
