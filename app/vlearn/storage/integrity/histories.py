"""All that is stored for some patients, for the audit and for the digest."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, groupby

from sqlalchemy import Connection, Table, select

from vlearn.storage import schema
from vlearn.storage.paging import Record
from vlearn.storage.records import patients
from vlearn.storage.schema import (
    decisions,
    fallbacks,
    followups,
    outcomes,
    replaced_outcomes,
    scheduled,
)

BATCH_ROWS = 50_000
MOST_PATIENTS = 2_000
TABLES = (decisions, scheduled, fallbacks, outcomes, replaced_outcomes, followups)


@dataclass(frozen=True)
class History:
    patient: Record
    rows: dict[Table, list[Record]]  # each table's, in the order in which they were stored


def histories(connection: Connection, study_id: int) -> Iterator[list[History]]:
    """A few whole patients at a time."""
    everyone = sorted(patients.everyone(connection, study_id), key=lambda one: one.id)
    sizes = accumulate(max(one.decisions, BATCH_ROWS // MOST_PATIENTS) for one in everyone)
    for _, pairs in groupby(zip(sizes, everyone, strict=True), lambda pair: pair[0] // BATCH_ROWS):
        yield _read(connection, [patient for _, patient in pairs])


def of_names(connection: Connection, study_id: int, names: Collection[str]) -> dict[str, History]:
    """Of those of these patients who are in this study's trial."""
    table = schema.patients
    query = select(table).filter_by(study_id=study_id, pilot=False).where(table.c.name.in_(names))
    return {one.patient.name: one for one in _read(connection, connection.execute(query).all())}


def _read(connection: Connection, group: Sequence[Record]) -> list[History]:
    found = {one.id: History(one, defaultdict(list)) for one in group}
    for table in TABLES:
        query, owner = select(table), table.c.get("patient_id")
        if owner is None:
            query, owner = query.join(decisions), decisions.c.patient_id
            query = query.add_columns(owner)
        query = query.where(owner.in_(list(found))).order_by(table.c.turn, *table.primary_key)
        for row in connection.execute(query):
            found[row.patient_id].rows[table].append(row)
    return list(found.values())
