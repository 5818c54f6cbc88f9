"""Readings, and the decisions whose outcomes still wait for them."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from sqlalchemy import Connection, bindparam, delete, insert, literal, select, tuple_, update

from vlearn.storage.db.database import upsert
from vlearn.storage.paging import Record
from vlearn.storage.schema import decisions, patients, readings
from vlearn.storage.schema import open_windows as waiting
from vlearn.storage.values import now
from vlearn.study.data.windows import Readings, Window

ALWAYS = 2**31 - 1  # a turn after every other
_BETWEEN = (
    select(*readings.c["at", "value", "version", "received_at"])
    .where(readings.c.patient_id == bindparam("patient"), readings.c.name == bindparam("name"))
    .where(readings.c.at >= bindparam("start"), readings.c.at < bindparam("end"))
    .where(readings.c.turn < bindparam("turn"))
    .order_by(readings.c.at, readings.c.version)
)


def between(
    connection: Connection, patient_id: int, name: str, start: int, end: int, turn: int = ALWAYS
) -> list[Record]:
    """The latest version of each reading in a stretch of time, as it was known before a turn."""
    asked = {"patient": patient_id, "name": name, "start": start, "end": end, "turn": turn}
    return list({row[0]: row for row in connection.execute(_BETWEEN, asked)}.values())


def window_values(
    connection: Connection,
    windows: Mapping[str, Window],
    patient_id: int,
    at: int,
    zone: str,
    turn: int = ALWAYS,
) -> dict[str, float]:
    """Of one decision. Only the readings inside a window are read."""
    found = {}
    for name, window in windows.items():
        rows = between(connection, patient_id, window.measurement, *window.bounds(at, zone), turn)
        times, values = ([row[column] for row in rows] for column in (0, 1))
        found[name] = window.value(
            Readings(np.array(times, dtype=np.int64), np.array(values)), at, zone
        )
    return found


def open_windows(connection: Connection, new: Sequence[Mapping[str, Any]]) -> None:
    """For new rows of `decisions`. Whoever next looks at one works out when it is really due."""
    rows = [
        {key: row[key] for key in ("patient_id", "study_id", "at")} | {"due_at": row["at"]}
        for row in new
    ]
    connection.execute(insert(waiting), rows)


def reopen(
    connection: Connection,
    study_id: int,
    patient_id: int | None = None,
    start: int = 0,
    end: int = 2**62,
) -> None:
    """Have the outcomes of these decisions worked out again."""
    chosen = select(*decisions.c["patient_id", "study_id", "at"], literal(0)).where(
        decisions.c.study_id == study_id
        if patient_id is None
        else decisions.c.patient_id == patient_id,
        decisions.c.at.between(start, end),
        ~decisions.c.indexed,
    )
    adding = upsert(connection, waiting).from_select(
        ["patient_id", "study_id", "at", "due_at"], chosen
    )
    connection.execute(
        adding.on_conflict_do_update(index_elements=["patient_id", "at"], set_={"due_at": 0})
    )


def due(
    connection: Connection, study_id: int, most: int, among: Collection[str] | None = None
) -> Sequence[Record]:
    """Decisions to look at, each with its `patient`, `key` and `zone`."""
    same = (decisions.c.patient_id == waiting.c.patient_id) & (decisions.c.at == waiting.c.at)
    query = (
        select(
            *waiting.c["patient_id", "at"],
            patients.c.name.label("patient"),
            *decisions.c["key", "zone"],
        )
        .join_from(waiting, patients)
        .join(decisions, same)
        .where(waiting.c.study_id == study_id, waiting.c.due_at <= now())
    )
    if among is not None:
        query = query.where(patients.c.name.in_(among))
    return connection.execute(query.order_by(waiting.c.due_at).limit(most)).all()


def postpone(connection: Connection, due_at: Mapping[tuple[int, int], int | None]) -> None:
    """By patient id and time. None closes the decision's windows."""
    if closed := [key for key, at in due_at.items() if at is None]:
        connection.execute(
            delete(waiting).where(tuple_(*waiting.c["patient_id", "at"]).in_(closed))
        )
    if later := [{"p": key[0], "t": key[1], "due_at": at} for key, at in due_at.items() if at]:
        theirs = update(waiting).where(
            waiting.c.patient_id == bindparam("p"), waiting.c.at == bindparam("t")
        )
        connection.execute(theirs, later)
