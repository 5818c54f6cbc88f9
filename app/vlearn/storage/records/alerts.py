"""Which alerts the webhook has been told of. Callers hold the study's lock."""

from collections.abc import Collection

from sqlalchemy import Connection, delete, insert, select, update

from vlearn.storage.paging import Record
from vlearn.storage.schema import alerts


def known(connection: Connection, study_id: int) -> dict[str, Record]:
    return {row.key: row for row in connection.execute(select(alerts).filter_by(study_id=study_id))}


def add(connection: Connection, study_id: int, key: str, at: int) -> Record:
    added = insert(alerts).values(study_id=study_id, key=key, raised_at=at, seen_at=at)
    return connection.execute(added.returning(alerts)).one()


def change(connection: Connection, study_id: int, keys: Collection[str], **values: int) -> None:
    query = update(alerts).where(alerts.c.study_id == study_id, alerts.c.key.in_(keys))
    connection.execute(query.values(**values))


def forget(connection: Connection, study_id: int, keys: Collection[str]) -> None:
    connection.execute(delete(alerts).where(alerts.c.study_id == study_id, alerts.c.key.in_(keys)))
