"""What the other components had stored of a patient when one of their rows came."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping
from operator import attrgetter

from vlearn.decision import doses
from vlearn.decision.doses import Dose, Neighbour
from vlearn.storage.integrity.histories import History
from vlearn.storage.paging import Record
from vlearn.storage.queries import neighbours
from vlearn.storage.schema import decisions, fallbacks
from vlearn.storage.values import DAY
from vlearn.study import Study

_AT = attrgetter("at")


class Others:
    def __init__(self, histories: Mapping[str, History]) -> None:
        self.rows = {name: sorted(one.rows[decisions], key=_AT) for name, one in histories.items()}
        self.fallbacks = {
            row.decision_id: row for one in histories.values() for row in one.rows[fallbacks]
        }

    def doses_against(self, study: Study, row: Record) -> Iterator[Dose]:
        # A fallback may have been given up to a day from its row.
        far = doses.reach(study) + DAY
        found = [
            self._as_seen(one, row)
            for rows in (self.rows.values() if study.burden else ())
            for one in between(rows, row.at - far, row.at + far)
            if one.turn < row.turn
        ]
        return doses.of_others(study, found, Dose(row.at, row.zone, 0))

    def latest(self, component: str, row: Record) -> int:
        rows = self.rows.get(component, [])
        for place in reversed(range(bisect_right(rows, row.at, key=_AT))):
            if rows[place].turn < row.turn:
                seen = self._as_seen(rows[place], row)
                return seen.action if seen.given is None else seen.given
        return 0

    def _as_seen(self, other: Record, row: Record) -> Neighbour:
        fallback = self.fallbacks.get(other.id)
        if fallback and fallback.turn < row.turn:
            return neighbours.of_row(other, fallback.given, fallback.given_at)
        return neighbours.of_row(other, None, None)


def between(rows: list[Record], earliest: int, latest: int) -> list[Record]:
    return rows[bisect_left(rows, earliest, key=_AT) : bisect_right(rows, latest, key=_AT)]
