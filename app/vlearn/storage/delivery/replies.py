"""What patients have written back."""

from collections.abc import Sequence

from sqlalchemy import Connection, insert, select, update

from vlearn.storage.paging import Record, Window, page
from vlearn.storage.schema import patients, replies
from vlearn.storage.values import now

_WITH_NAME = select(replies, patients.c.name.label("patient")).join_from(replies, patients)


def add(connection: Connection, **values: object) -> None:
    connection.execute(insert(replies).values(**values, received_at=now()))


def exists(connection: Connection, study_id: int, provider_id: str) -> bool:
    query = select(replies).filter_by(study_id=study_id, provider_id=provider_id)
    return bool(connection.scalar(select(query.exists())))


def listing(
    connection: Connection, study_id: int, window: Window, unread: bool = False
) -> tuple[Sequence[Record], int | None]:
    query = _WITH_NAME.where(replies.c.study_id == study_id)
    return page(
        connection, query.where(replies.c.unread) if unread else query, replies.c.id, window
    )


def mark_read(connection: Connection, study_id: int, reply_id: int) -> bool:
    """False if there is no such reply."""
    query = update(replies).filter_by(study_id=study_id, id=reply_id).values(unread=False)
    return connection.execute(query).rowcount > 0
