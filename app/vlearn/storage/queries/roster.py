"""A trial's patients, in any order."""

import re
from collections.abc import Collection, Sequence

from sqlalchemy import ColumnElement, Connection, select

from vlearn.storage.paging import Record
from vlearn.storage.queries.progress import JOINED
from vlearn.storage.schema import patients
from vlearn.storage.values import fold

BATCH = 10_000  # names in one query


def names(
    connection: Connection,
    study_id: int,
    standing: ColumnElement[str],
    order: str = "enrolled",
    descending: bool = False,
) -> list[str]:
    """Someone with no decision yet sorts as if their latest were the oldest of all."""
    keys = {"status": standing, "decisions": patients.c.decisions, "latest": patients.c.last_at}
    key = keys.get(order, JOINED)
    direction = key.desc().nulls_last() if descending else key.asc().nulls_first()
    query = select(patients.c.name).filter_by(study_id=study_id, pilot=False)
    found = list(connection.scalars(query.order_by(direction, patients.c.id)))
    return sorted(found, key=_natural, reverse=descending) if order == "name" else found


def named(
    connection: Connection, study_id: int, standing: ColumnElement[str], wanted: Collection[str]
) -> Sequence[Record]:
    """In the order of `wanted`, with their `standing` and when they `joined`."""
    columns = (one for one in patients.c if one.name != "memory")
    query = select(*columns, standing.label("standing"), JOINED).where(
        patients.c.study_id == study_id
    )
    if len(wanted) <= BATCH:
        query = query.where(patients.c.name.in_(wanted))
    found = {row.name: row for row in connection.execute(query)}
    return [found[name] for name in wanted]


def _natural(name: str) -> list[str | int]:
    """S2 comes before S10."""
    parts = re.split("([0-9]+)", fold(name))
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]
