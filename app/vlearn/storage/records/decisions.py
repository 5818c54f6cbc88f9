"""Decisions, their outcomes, and what was given in their place. A decision is never changed."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from sqlalchemy import Connection, Table, insert, select, update

from vlearn.storage.db.prepared import Prepared
from vlearn.storage.integrity.seals import SEALED, seal
from vlearn.storage.paging import Record, Window, page
from vlearn.storage.records.patients import Patient
from vlearn.storage.schema import decisions, fallbacks, outcomes, replaced_outcomes
from vlearn.storage.values import dump, now

WITH_OUTCOME = (
    select(decisions, *outcomes.c["outcome", "delivered"], *fallbacks.c["given", "given_at"])
    .outerjoin_from(decisions, outcomes)
    .outerjoin_from(decisions, fallbacks)
)
_ADD, _ADD_OUTCOME = Prepared.adding(decisions), Prepared.adding(outcomes)
# One query serves a whole batch. CROSS JOIN makes SQLite look up each patient by the index.
_MATCHING = """
    SELECT d.*, given FROM json_each(:wanted) AS wanted CROSS JOIN decisions d
    LEFT JOIN fallbacks ON decision_id = d.id
    WHERE d.patient_id = CAST(wanted.key AS BIGINT) AND {}
"""
_BY_KEY = Prepared(_MATCHING.format("d.key = wanted.value"))
_BY_TIME = Prepared(_MATCHING.format("d.at = CAST(wanted.value AS BIGINT)"))
_DOSES = Prepared("""
    WITH wanted AS MATERIALIZED (
        SELECT CAST(key AS BIGINT) AS patient,
            CAST(value AS BIGINT) - :reach AS earliest, CAST(value AS BIGINT) + :reach AS latest
        FROM json_each(:moments)
    )
    SELECT patient, at, zone, action FROM wanted CROSS JOIN decisions d
    WHERE patient_id = patient AND action > 0 AND at BETWEEN earliest AND latest
        AND NOT EXISTS (SELECT 1 FROM fallbacks WHERE decision_id = d.id)
    UNION ALL
    SELECT patient, given_at, zone, given FROM wanted CROSS JOIN fallbacks f
    JOIN decisions d ON d.id = decision_id
    WHERE f.patient_id = patient AND given > 0 AND given_at BETWEEN earliest AND latest
""")
_OUTCOME = Prepared("""
    SELECT id, at, inputs, revision, imported, d.turn, COALESCE(given, action) AS given,
        outcome, delivered
    FROM decisions d LEFT JOIN outcomes o ON o.decision_id = id
    LEFT JOIN fallbacks f ON f.decision_id = id
    WHERE d.patient_id = :patient AND key = :key
""")
_LATER = Prepared("SELECT count(*) FROM decisions WHERE patient_id = :patient AND at > :at")


def sealed(table: Table, patient: Patient, row: dict[str, Any]) -> dict[str, Any]:
    """Give a new row the patient's next turn and its seal. Save the patient after."""
    row["patient_id"], row["received_at"], row["turn"] = patient.id, now(), patient.take_turn()
    row["seal"] = seal(map(row.__getitem__, SEALED[table]))
    patient.add_seal(row["seal"])
    return row


def add(connection: Connection, rows: Sequence[Mapping[str, Any]]) -> None:
    """Store rows that have a value for every column but `id`."""
    _ADD.run_for_each(connection, rows)


def with_keys(connection: Connection, keys: Mapping[int, str]) -> dict[int, Record]:
    """By patient id, the decision that has the key given for that patient, if there is one."""
    return (
        {row.patient_id: row for row in _BY_KEY.rows(connection, wanted=dump(keys))} if keys else {}
    )


def at_times(connection: Connection, times: Mapping[int, int]) -> dict[int, Record]:
    """Likewise, by its time."""
    rows = _BY_TIME.rows(connection, wanted=dump(times)) if times else ()
    return {row.patient_id: row for row in rows}


def find(connection: Connection, patient_id: int, key: str) -> Record | None:
    """What storing a decision's outcome takes, with any `outcome` and `delivered` that it has."""
    return next(iter(_OUTCOME.rows(connection, patient=patient_id, key=key)), None)


def count_later(connection: Connection, patient_id: int, at: int) -> int:
    return int(_LATER.rows(connection, patient=patient_id, at=at)[0][0])


def listing(
    connection: Connection, patient_id: int, window: Window
) -> tuple[Sequence[Record], int | None]:
    query = WITH_OUTCOME.where(decisions.c.patient_id == patient_id)
    return page(connection, query, decisions.c.at, window)


def doses(connection: Connection, moments: Mapping[int, int], reach: int) -> Sequence[Record]:
    """The patient, time, zone and action of what was really given within `reach` of a moment."""
    return _DOSES.rows(connection, moments=dump(moments), reach=reach) if moments else []


def add_fallback(
    connection: Connection, patient: Patient, decision_id: int, given: int, at: int
) -> None:
    row = {"decision_id": decision_id, "given": given, "given_at": at}
    connection.execute(insert(fallbacks), sealed(fallbacks, patient, row))


def set_outcome(
    connection: Connection, patient: Patient, decision: Record, outcome: str, delivered: bool | None
) -> None:
    """Store a decision's outcome. One that it replaces stays on record. Save the patient after."""
    delivered = None if delivered is None else bool(delivered)
    row = {"decision_id": decision.id, "outcome": outcome, "delivered": delivered}
    del sealed(outcomes, patient, row)["patient_id"]
    if decision.outcome is None:
        _ADD_OUTCOME.run_for_each(connection, [row])
        return
    old = select(outcomes).filter_by(decision_id=decision.id)
    connection.execute(insert(replaced_outcomes).from_select(outcomes.c.keys(), old))
    connection.execute(update(outcomes).filter_by(decision_id=decision.id).values(row))


def replaced(connection: Connection, decision_ids: Collection[int]) -> Sequence[Record]:
    query = select(replaced_outcomes).where(replaced_outcomes.c.decision_id.in_(decision_ids))
    return connection.execute(query.order_by(replaced_outcomes.c.id)).all()
