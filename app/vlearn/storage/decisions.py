"""Decisions and their outcomes. A decision is added once and never changed."""

from collections.abc import Collection, Mapping, Sequence
from functools import cache
from typing import Any

from sqlalchemy import Connection, TextClause, bindparam, insert, select, text, update

from vlearn.storage.paging import Record, Window, page
from vlearn.storage.schema import decisions, outcomes, replaced_outcomes
from vlearn.storage.values import dump, now

_ADD = insert(decisions)
_BY_KEY = select(decisions).where(
    decisions.c.patient_id.in_(bindparam("patients")), decisions.c.key.in_(bindparam("keys"))
)
WITH_OUTCOME = select(decisions, outcomes.c.outcome, outcomes.c.delivered).outerjoin(outcomes)
_ONE = WITH_OUTCOME.where(
    decisions.c.patient_id == bindparam("patient"), decisions.c.key == bindparam("key")
)


def add(connection: Connection, rows: Sequence[Mapping[str, Any]]) -> None:
    connection.execute(_ADD, rows)


def with_keys(
    connection: Connection, wanted: Collection[tuple[int, str]]
) -> dict[tuple[int, str], Record]:
    """The decisions that exist among some (patient id, key) pairs, and perhaps a few more."""
    if not wanted:
        return {}
    # Two plain lists use the index on either database; a list of pairs does not on SQLite.
    patients, keys = (list(set(column)) for column in zip(*wanted, strict=True))
    rows = connection.execute(_BY_KEY, {"patients": patients, "keys": keys}).all()
    return {(row.patient_id, row.key): row for row in rows}


def find(connection: Connection, patient_id: int, key: str) -> Record | None:
    return connection.execute(_ONE, {"patient": patient_id, "key": key}).first()


def listing(
    connection: Connection, patient_id: int, window: Window
) -> tuple[Sequence[Record], int | None]:
    query = WITH_OUTCOME.where(decisions.c.patient_id == patient_id)
    return page(connection, query, decisions.c.at, window)


def around(
    connection: Connection, moments: Mapping[int, int], depth: int, reach: int
) -> Sequence[Record]:
    """What a decision at each patient's moment depends on.

    That is any row at the moment itself, at least `depth` rows before it, and the rows within
    `reach` on either side whose action was not the first. Those last come without `inputs`.
    """
    if not moments:
        return []
    wanted = {"moments": dump(moments), "depth": depth, "reach": reach}
    return connection.execute(_around(connection.dialect.name), wanted).all()


@cache
def _around(dialect: str) -> TextClause:
    # One query serves a whole batch. CROSS JOIN makes SQLite look up each patient by the index.
    pairs = "json_each(:moments)"
    if dialect == "postgresql":
        pairs = "json_each_text(CAST(:moments AS json))"
    return text(f"""
        WITH wanted AS MATERIALIZED (
            SELECT patient, moment, COALESCE((
                SELECT at FROM decisions WHERE patient_id = patient AND at <= moment
                ORDER BY at DESC LIMIT 1 OFFSET :depth
            ), -9000000000000000000) AS since
            FROM (
                SELECT CAST(key AS BIGINT) AS patient, CAST(value AS BIGINT) AS moment FROM {pairs}
            ) AS given
        )
        SELECT patient, at, d."indexed", action, inputs FROM wanted CROSS JOIN decisions d
        WHERE patient_id = patient AND at BETWEEN since AND moment
        UNION ALL
        SELECT patient, at, FALSE, action, NULL FROM wanted CROSS JOIN decisions d
        WHERE patient_id = patient AND action > 0 AND at BETWEEN moment - :reach AND moment + :reach
            AND at NOT BETWEEN since AND moment
    """)


def set_outcome(
    connection: Connection, decision: Record, outcome: str, delivered: bool | None
) -> None:
    """Store a decision's outcome. One that it replaces stays on record."""
    values = {"outcome": outcome, "delivered": delivered, "received_at": now()}
    if decision.outcome is None:
        connection.execute(insert(outcomes), values | {"decision_id": decision.id})
        return
    old = select(outcomes).filter_by(decision_id=decision.id)
    connection.execute(insert(replaced_outcomes).from_select(outcomes.c.keys(), old))
    connection.execute(update(outcomes).filter_by(decision_id=decision.id).values(values))


def replaced(connection: Connection, decision_ids: Collection[int]) -> Sequence[Record]:
    query = select(replaced_outcomes).where(replaced_outcomes.c.decision_id.in_(decision_ids))
    return connection.execute(query.order_by(replaced_outcomes.c.id)).all()
