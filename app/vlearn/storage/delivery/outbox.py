"""The messages that decisions are to send, and what became of each."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from sqlalchemy import Connection, func, insert, select, update

from vlearn.storage.paging import Record, Window, page
from vlearn.storage.schema import outbox, patients
from vlearn.storage.values import now

_WITH_NAME = select(outbox, patients.c.name.label("patient")).join_from(outbox, patients)


def add(connection: Connection, rows: Sequence[Mapping[str, Any]]) -> None:
    if rows:
        connection.execute(insert(outbox).values(status="queued", changed_at=now()), rows)


def change(connection: Connection, ids: Collection[int], **values: object) -> None:
    if ids:
        changed = update(outbox).where(outbox.c.id.in_(ids))
        connection.execute(changed.values(changed_at=now(), **values))


def claim(connection: Connection, ids: Collection[int], until: int) -> None:
    change(connection, ids, status="sending", attempts=outbox.c.attempts + 1, due_at=until)


def with_ids(connection: Connection, study_id: int, ids: Collection[int]) -> Sequence[Record]:
    query = _WITH_NAME.where(outbox.c.study_id == study_id, outbox.c.id.in_(ids))
    return connection.execute(query.order_by(outbox.c.id)).all()


def due(connection: Connection, study_id: int, status: str, most: int) -> Sequence[Record]:
    """Those with this status whose `due_at` has come, the oldest first."""
    query = _WITH_NAME.where(
        outbox.c.study_id == study_id, outbox.c.status == status, outbox.c.due_at <= now()
    )
    return connection.execute(query.order_by(outbox.c.due_at).limit(most)).all()


def latest(
    connection: Connection, patient_ids: Collection[int], statuses: Collection[str]
) -> Record | None:
    query = _WITH_NAME.where(outbox.c.patient_id.in_(patient_ids), outbox.c.status.in_(statuses))
    return connection.execute(query.order_by(outbox.c.id.desc()).limit(1)).first()


def listing(
    connection: Connection, study_id: int, window: Window, **only: object
) -> tuple[Sequence[Record], int | None]:
    equal = [outbox.c[name] == one for name, one in only.items() if one is not None]
    return page(
        connection, _WITH_NAME.where(outbox.c.study_id == study_id, *equal), outbox.c.id, window
    )


def counts(connection: Connection, study_id: int) -> dict[str, int]:
    query = select(outbox.c.status, func.count()).filter_by(study_id=study_id)
    return {row[0]: row[1] for row in connection.execute(query.group_by(outbox.c.status))}


def changed_since(
    connection: Connection, study_id: int, statuses: Collection[str], since: int
) -> Sequence[Record]:
    """The latest first."""
    query = _WITH_NAME.with_only_columns(*outbox.c["changed_at", "error"], patients.c.name).where(
        outbox.c.study_id == study_id, outbox.c.status.in_(statuses), outbox.c.changed_at >= since
    )
    return connection.execute(query.order_by(outbox.c.changed_at.desc())).all()
