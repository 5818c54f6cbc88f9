"""A patient's stored rows as they stood when each of them was added."""

from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterator, Sequence
from itertools import accumulate, groupby
from operator import attrgetter, itemgetter
from typing import Any

from sqlalchemy import Connection, select

from vlearn.storage.paging import Record
from vlearn.storage.schema import decisions

BATCH_ROWS = 20_000
_AT = itemgetter(1)


def as_stored(
    connection: Connection, among: Collection[Record]
) -> Iterator[tuple[list[Record], Sequence[Record]]]:
    """A few patients at a time, with all their rows, by patient and then by time."""
    totals = accumulate(1 + one.decisions for one in among)
    for _, pairs in groupby(zip(totals, among, strict=True), lambda pair: pair[0] // BATCH_ROWS):
        group = [patient for _, patient in pairs]
        query = select(decisions).where(decisions.c.patient_id.in_([one.id for one in group]))
        yield group, connection.execute(query.order_by(*decisions.c["patient_id", "at"])).all()


class Timeline:
    """One patient's rows. They are added under a lock, so a lower id was stored earlier."""

    def __init__(self, rows: Iterator[Record]) -> None:
        self._rows = [(row.id, row.at, row.indexed, row.action, row.inputs) for row in rows]
        self._treated = [row[:4] for row in self._rows if row[3]]

    def seen_by(self, row_id: int, at: int, depth: int, reach: int) -> list[tuple[Any, ...]]:
        """What `decisions.around` found for a row, without the patient."""
        seen: list[tuple[Any, ...]] = []
        place = bisect_left(self._rows, at, key=_AT)
        while depth and place and len(seen) <= depth:
            place -= 1
            if self._rows[place][0] < row_id:
                seen.append(self._rows[place][1:])
        since = seen[-1][0] if seen else at
        first = bisect_left(self._treated, at - reach, key=_AT)
        last = bisect_right(self._treated, at + reach, key=_AT)
        return seen + [
            (when, False, action, None)
            for other, when, _, action in self._treated[first:last]
            if other < row_id and not since <= when <= at
        ]


def timelines(rows: Sequence[Record]) -> dict[int, Timeline]:
    """By patient id, from the rows of `as_stored`."""
    return {patient: Timeline(own) for patient, own in groupby(rows, attrgetter("patient_id"))}
