"""Decisions and their outcomes. A decision is added once and never changed."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from sqlalchemy import Connection, insert, select, update

from vlearn.storage.paging import Record, Window, page
from vlearn.storage.patients import Patient
from vlearn.storage.prepared import Prepared
from vlearn.storage.schema import decisions, fallbacks, outcomes, replaced_outcomes
from vlearn.storage.seals import SEALED, seal
from vlearn.storage.values import dump, now

WITH_OUTCOME = (
    select(decisions, *outcomes.c["outcome", "delivered"], *fallbacks.c["given", "given_at"])
    .outerjoin_from(decisions, outcomes)
    .outerjoin_from(decisions, fallbacks)
)
_COLUMNS = [column.name for column in decisions.c if not column.primary_key]
_ADD = Prepared(
    f"""INSERT INTO decisions ("{'", "'.join(_COLUMNS)}") VALUES (:{", :".join(_COLUMNS)})"""
)
# One query serves a whole batch. CROSS JOIN makes SQLite look up each patient by the index.
_BY_KEY = Prepared("""
    SELECT d.* FROM json_each(:keys) AS wanted CROSS JOIN decisions d
    WHERE patient_id = CAST(wanted.key AS BIGINT) AND d.key = wanted.value
""")
_AROUND = Prepared("""
    WITH wanted AS MATERIALIZED (
        SELECT patient, moment, COALESCE((
            SELECT at FROM decisions WHERE patient_id = patient AND at <= moment
            ORDER BY at DESC LIMIT 1 OFFSET :depth
        ), -9000000000000000000) AS since
        FROM (
            SELECT CAST(key AS BIGINT) AS patient, CAST(value AS BIGINT) AS moment
            FROM json_each(:moments)
        ) AS given
    )
    SELECT patient, at, d."indexed", action, inputs FROM wanted CROSS JOIN decisions d
    WHERE patient_id = patient AND at BETWEEN since AND moment
    UNION ALL
    SELECT patient, at, FALSE, action, NULL FROM wanted CROSS JOIN decisions d
    WHERE patient_id = patient AND action > 0 AND at BETWEEN moment - :reach AND moment + :reach
        AND at NOT BETWEEN since AND moment
""")
_OUTCOME = Prepared("""
    SELECT id, outcome, delivered FROM decisions LEFT JOIN outcomes ON decision_id = id
    WHERE patient_id = :patient AND key = :key
""")
_ADD_OUTCOME = Prepared("""
    INSERT INTO outcomes (decision_id, outcome, delivered, received_at, turn, seal)
    VALUES (:decision_id, :outcome, :delivered, :received_at, :turn, :seal)
""")


def add(connection: Connection, rows: Sequence[Mapping[str, Any]]) -> None:
    """Store rows that have a value for every column but `id`."""
    _ADD.run_for_each(connection, rows)


def with_keys(connection: Connection, keys: Mapping[int, str]) -> dict[int, Record]:
    """By patient id, the decision that has the key given for that patient, if there is one."""
    return {row.patient_id: row for row in _BY_KEY.rows(connection, keys=dump(keys))}


def find(connection: Connection, patient_id: int, key: str) -> Record | None:
    """A decision's `id`, with its `outcome` and `delivered`."""
    return next(iter(_OUTCOME.rows(connection, patient=patient_id, key=key)), None)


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
    return _AROUND.rows(connection, moments=dump(moments), depth=depth, reach=reach)


def set_outcome(
    connection: Connection, patient: Patient, decision: Record, outcome: str, delivered: bool | None
) -> None:
    """Store a decision's outcome. One that it replaces stays on record. Save the patient after."""
    delivered = None if delivered is None else bool(delivered)
    row = (decision.id, outcome, delivered, now(), patient.take_turn())
    patient.add_seal(sealed := seal(row))
    values = dict(zip(SEALED[outcomes], row, strict=True), seal=sealed)
    if decision.outcome is None:
        _ADD_OUTCOME.run_for_each(connection, [values])
        return
    old = select(outcomes).filter_by(decision_id=decision.id)
    connection.execute(insert(replaced_outcomes).from_select(outcomes.c.keys(), old))
    connection.execute(update(outcomes).filter_by(decision_id=decision.id).values(values))


def replaced(connection: Connection, decision_ids: Collection[int]) -> Sequence[Record]:
    query = select(replaced_outcomes).where(replaced_outcomes.c.decision_id.in_(decision_ids))
    return connection.execute(query.order_by(replaced_outcomes.c.id)).all()
