"""A trial's patients, in any order."""

from collections.abc import Sequence

from sqlalchemy import Connection, func, select

from vlearn.storage.paging import Record
from vlearn.storage.queries.progress import JOINED, standing
from vlearn.storage.schema import patients
from vlearn.study import Study


def listing(
    connection: Connection,
    study_id: int,
    study: Study,
    containing: str,
    order: str = "name",
    descending: bool = False,
    rows: slice = slice(None),
) -> Sequence[Record]:
    """Those whose name has `containing` in it, with their `standing` and when they `joined`."""
    key = {
        "name": func.lower(patients.c.name),
        "status": standing(study),
        "enrolled": JOINED,
        "decisions": patients.c.decisions,
        "latest": patients.c.last_at,
    }[order]
    columns = (one for one in patients.c if one.name != "memory")
    query = (
        select(*columns, standing(study).label("standing"), JOINED)
        .where(patients.c.study_id == study_id, ~patients.c.pilot)
        .where(patients.c.name.icontains(containing, autoescape=True))
        .order_by((key.desc() if descending else key.asc()).nulls_last(), patients.c.id)
    )
    return connection.execute(query.slice(rows.start, rows.stop)).all()
