"""The moments around a decision that its caps and gaps may count."""

from collections import defaultdict
from collections.abc import Mapping

from sqlalchemy import BigInteger, Connection, bindparam, literal_column, or_, select, union

from vlearn.decision.doses import Neighbour
from vlearn.storage.paging import Record
from vlearn.storage.records.patients import Patient
from vlearn.storage.schema import decisions, fallbacks, scheduled

_PATIENTS = bindparam("patients", type_=BigInteger, expanding=True)
_FROM, _PAST, _TO = (bindparam(one, type_=BigInteger) for one in ("earliest", "past", "latest"))
_FACTS = ("patient_id", "at", "zone", "action", "available", "paused")
_ROWS = select(*decisions.c[(*_FACTS, "source", "imported")], *fallbacks.c["given", "given_at"])
_THEIRS = _ROWS.outerjoin_from(decisions, fallbacks).where(decisions.c.patient_id.in_(_PATIENTS))
# Each part has an index of its own. The 0 must be literal for the partial one to be used.
_NEAR = union(
    _THEIRS.where(decisions.c.action > literal_column("0"), decisions.c.at.between(_FROM, _TO)),
    _THEIRS.where(decisions.c.at > _PAST, decisions.c.at <= _TO),
    _ROWS.join_from(fallbacks, decisions).where(
        fallbacks.c.patient_id.in_(_PATIENTS), fallbacks.c.given_at.between(_FROM, _TO)
    ),
)
# A draw that was taken back may still be on a phone that is offline.
_ENTRIES = select(*scheduled.c[(*_FACTS, "id")]).where(
    scheduled.c.patient_id.in_(_PATIENTS),
    scheduled.c.at.between(_FROM, _TO),
    or_(~scheduled.c.settled, scheduled.c.withheld),
)


def near(
    connection: Connection, spans: Mapping[Patient, tuple[int, int]], reach: int
) -> dict[int, list[Neighbour]]:
    """By patient id. A span runs from the end of the moment's past to the moment itself.

    Some of those found may be out of reach, which does no harm.
    """
    groups, found = defaultdict(list), defaultdict(list)
    for patient, (_, at) in spans.items():
        groups[at // reach].append(patient)
    for group in groups.values():
        pasts, times = zip(*map(spans.__getitem__, group), strict=True)
        window = {"earliest": min(times) - reach, "latest": max(times) + reach}
        if ids := [one.id for one in group if one.decisions]:
            for row in connection.execute(_NEAR, window | {"patients": ids, "past": min(pasts)}):
                found[row.patient_id].append(of_row(row, row.given, row.given_at))
        if ids := [one.id for one in group if one.entries]:
            for entry in connection.execute(_ENTRIES, window | {"patients": ids}):
                found[entry.patient_id].append(of_entry(entry))
    return found


def of_row(row: Record, given: int | None, given_at: int | None) -> Neighbour:
    only_drawn = row.source == "decision" and not row.imported and given is None
    treatable = not only_drawn or (row.available and not row.paused)
    return Neighbour(row.at, row.zone, row.action, treatable, given, given_at)


def of_entry(entry: Record) -> Neighbour:
    treatable = entry.available and not entry.paused
    return Neighbour(entry.at, entry.zone, entry.action, treatable, entry_id=entry.id)
