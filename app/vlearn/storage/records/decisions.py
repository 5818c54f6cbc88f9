"""Decisions, their outcomes, and what was given in their place. A decision is never changed."""

from collections.abc import Collection, Mapping, Sequence
from functools import cache
from typing import Any

from sqlalchemy import (
    BigInteger,
    ColumnElement,
    Connection,
    Select,
    Table,
    Text,
    bindparam,
    cast,
    func,
    insert,
    select,
    update,
)
from sqlalchemy.dialects.postgresql import JSON

from vlearn.storage.integrity.seals import covered, seal
from vlearn.storage.paging import Record, Window, page
from vlearn.storage.records.patients import Patient
from vlearn.storage.schema import decisions, fallbacks, outcomes, replaced_outcomes
from vlearn.storage.values import dump, now

WITH_OUTCOME = (
    select(decisions, *outcomes.c["outcome", "delivered"], *fallbacks.c["given", "given_at"])
    .outerjoin_from(decisions, outcomes)
    .outerjoin_from(decisions, fallbacks)
)
_ADD, _ADD_OUTCOME = insert(decisions), insert(outcomes)
_THEIRS = decisions.c.patient_id == bindparam("patient")
_FOR_OUTCOME = WITH_OUTCOME.with_only_columns(
    *decisions.c["id", "at", "inputs", "revision", "imported", "turn"],
    func.coalesce(fallbacks.c.given, decisions.c.action).label("given"),
    *outcomes.c["outcome", "delivered"],
).where(_THEIRS, decisions.c.key == bindparam("key"))
_LATER = select(func.count()).where(_THEIRS, decisions.c.at > bindparam("at"))
_LATEST = (
    WITH_OUTCOME.with_only_columns(func.coalesce(fallbacks.c.given, decisions.c.action))
    .where(_THEIRS, decisions.c.at <= bindparam("at"))
    .order_by(decisions.c.at.desc())
    .limit(1)
)
_OF_ENTRY = WITH_OUTCOME.where(decisions.c.entry_id == bindparam("entry"))


def sealed(table: Table, patient: Patient, row: dict[str, Any]) -> dict[str, Any]:
    """Give a new row the patient's next turn and its seal. Save the patient after."""
    row["patient_id"], row["received_at"], row["turn"] = patient.id, now(), patient.take_turn()
    row["seal"] = seal(covered(table, row.get))
    patient.add_seal(row["seal"])
    return row


def add(connection: Connection, rows: Sequence[Mapping[str, Any]]) -> None:
    connection.execute(_ADD, rows)


def with_keys(connection: Connection, keys: Mapping[int, str]) -> dict[int, Record]:
    """By patient id, the decision that has the key given for that patient, if there is one."""
    return _matching(connection, "key", keys)


def at_times(connection: Connection, times: Mapping[int, int]) -> dict[int, Record]:
    """Likewise, by its time."""
    return _matching(connection, "at", times)


def of_entry(connection: Connection, entry_id: int) -> Record:
    """The decision that took up a settled entry."""
    return connection.execute(_OF_ENTRY, {"entry": entry_id}).one()


def find(connection: Connection, patient_id: int, key: str) -> Record | None:
    """What storing a decision's outcome takes, with any `outcome` and `delivered` that it has."""
    return connection.execute(_FOR_OUTCOME, {"patient": patient_id, "key": key}).first()


def latest_given(connection: Connection, patient_id: int, at: int) -> int:
    """What was given at their last row up to this time. Before any, it is the first action."""
    return connection.scalar(_LATEST, {"patient": patient_id, "at": at}) or 0


def count_later(connection: Connection, patient_id: int, at: int) -> int:
    return connection.execute(_LATER, {"patient": patient_id, "at": at}).scalar_one()


def listing(
    connection: Connection, patient_id: int, window: Window
) -> tuple[Sequence[Record], int | None]:
    query = WITH_OUTCOME.where(decisions.c.patient_id == patient_id)
    return page(connection, query, decisions.c.at, window)


def add_fallback(
    connection: Connection, patient: Patient, decision_id: int, given: int, at: int
) -> None:
    row = {"decision_id": decision_id, "given": given, "given_at": at}
    connection.execute(insert(fallbacks), sealed(fallbacks, patient, row))


def set_outcome(
    connection: Connection, patient: Patient, decision: Record, outcome: str, delivered: bool | None
) -> None:
    """Store a decision's outcome. One that it replaces stays on record. Save the patient after."""
    row = {"decision_id": decision.id, "outcome": outcome, "delivered": delivered}
    del sealed(outcomes, patient, row)["patient_id"]
    if decision.outcome is None:
        connection.execute(_ADD_OUTCOME, row)
        return
    old = select(outcomes).filter_by(decision_id=decision.id)
    connection.execute(insert(replaced_outcomes).from_select(outcomes.c.keys(), old))
    connection.execute(update(outcomes).filter_by(decision_id=decision.id).values(row))


def replaced(connection: Connection, decision_ids: Collection[int]) -> Sequence[Record]:
    query = select(replaced_outcomes).where(replaced_outcomes.c.decision_id.in_(decision_ids))
    return connection.execute(query.order_by(replaced_outcomes.c.id)).all()


def _matching(connection: Connection, column: str, values: Mapping[int, Any]) -> dict[int, Record]:
    query = _matcher(connection.dialect.name, column)
    rows = connection.execute(query, {"wanted": dump(values)}) if values else ()
    return {row.patient_id: row for row in rows}


@cache
def _matcher(dialect: str, column: str) -> Select[*tuple[Any, ...]]:
    """One query for a whole batch, which gives each patient's id and value as one JSON object."""
    document: ColumnElement[Any] = bindparam("wanted", type_=Text)
    each = (
        func.json_each(document)
        if dialect == "sqlite"
        else func.json_each_text(cast(document, JSON))
    )
    wanted, own = each.table_valued("key", "value"), decisions.alias()
    # As a subquery, each is one look-up in an index, whatever the planner guesses of the table.
    found = select(own.c.id).where(
        own.c.patient_id == cast(wanted.c.key, BigInteger),
        own.c[column] == cast(wanted.c.value, own.c[column].type),
    )
    ids = select(found.correlate(wanted).scalar_subquery()).select_from(wanted)
    if dialect == "sqlite":
        return WITH_OUTCOME.where(decisions.c.id.in_(ids))
    return WITH_OUTCOME.where(decisions.c.id == func.any(func.array(ids.scalar_subquery())))
