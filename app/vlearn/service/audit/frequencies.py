"""Whether actions came up as often as their probabilities say, for each way that a row arrives.

Every draw can be right while the stored rows are not: it is enough that some were kept, or
reported, because of what they drew.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from vlearn.arrays import Floats
from vlearn.inference.frequencies import frequency_sums, least_likely
from vlearn.reporting.words import count
from vlearn.service.audit.findings import Difference, Frequency
from vlearn.storage.integrity.histories import History
from vlearn.storage.paging import Record
from vlearn.storage.schema import decisions
from vlearn.storage.values import load

FALSE_ALARM = 1e-4  # the most chance that sound rows of one way are said to disagree
LIVE, TAKEN_UP = "live requests", "live requests for a scheduled moment"
FOLLOWED, OBSERVED = "observations of a scheduled moment", "observations with their own probability"
IMPORTED = "imported rows"


class Frequencies:
    def __init__(self, actions: Sequence[str]) -> None:
        self.actions, self.biased = actions, 0
        # By way, and by whether the present step drew them.
        self.sums: dict[tuple[str, bool], Floats] = defaultdict(lambda: np.zeros((3, len(actions))))

    def add(self, group: Sequence[History]) -> None:
        ways = defaultdict(list)
        for row in (row for one in group for row in one.rows[decisions]):
            self.biased += bool(row.biased)
            if row.available and (row.probability or 1) < 1:
                ways[_way(row), bool(row.step and row.probabilities)].append(row)
        for way, rows in ways.items():
            # Rows that cannot be read are named by the other checks.
            with suppress(ValueError, TypeError, IndexError):
                self._add(way, [row for row in rows if row.probabilities or len(self.actions) == 2])

    def found(self) -> Iterator[tuple[Frequency, bool]]:
        """Each way's result, and whether the present decision step drew its rows."""
        for (way, ours), sums in sorted(self.sums.items()):
            (taken, expected, _), (worst, chance) = sums, least_likely(sums)
            yield (
                Frequency(
                    way=way,
                    rows=int(taken.sum()),
                    action=self.actions[worst],
                    taken=int(taken[worst]),
                    expected=expected[worst],
                    agrees=chance >= FALSE_ALARM,
                ),
                ours,
            )

    def differences(self) -> list[Difference]:
        wrong = (one for one, ours in self.found() if ours and not one.agrees)
        return [Difference(patient="", key=None, field="draws", detail=_said(one)) for one in wrong]

    def warnings(self) -> list[str]:
        """Of rows that were stored as the rules of their time said, and still cannot be trusted."""
        wrong = [_said(one) for one, ours in self.found() if not (ours or one.agrees)]
        marked = (
            f"{count(self.biased, 'scheduled decision')} from before an upgrade may have a biased "
            "probability, since what became of an entry then depended on its draw"
        )
        return wrong + [marked] * bool(self.biased)

    def _add(self, way: tuple[str, bool], rows: Sequence[Record]) -> None:
        if rows:
            chances = np.array([_probabilities(row) for row in rows], dtype=float)
            self.sums[way] += frequency_sums(np.array([row.action for row in rows]), chances)


def _way(row: Record) -> str:
    if row.imported:
        return IMPORTED
    if row.source == "decision":
        return TAKEN_UP if row.entry_id else LIVE
    return FOLLOWED if row.entry_id else OBSERVED


def _probabilities(row: Record) -> list[float]:
    """With two actions, that of the one taken gives both."""
    both = [row.probability, 1 - row.probability]
    return load(row.probabilities) or (both[::-1] if row.action else both)


def _said(one: Frequency) -> str:
    return (
        f"among {one.rows:,} {one.way}, {one.action!r} came up {one.taken:,} times where the "
        f"probabilities give {one.expected:,.0f}, which chance does not explain"
    )
