"""Values far outside what nearly all patients report, as from a slip or a wrong unit."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from vlearn.arrays import Bools, Floats, Ints
from vlearn.inference.excursion import LARGEST
from vlearn.study.data.runs import changes

GROSS, FAR = 10, 2  # times the usual range, beyond either end of it
MOST_OUTLYING = 10  # patients; what more of them show is taken to be real
FEWEST_GROUPS, FEWEST_VALUES, STRETCHES = 5, 30, 20


@dataclass(frozen=True)
class Extremes:
    """Each patient's least and greatest value of one variable. It adds up over blocks."""

    pairs: list[Floats]  # [2, patients]
    count: int

    @classmethod
    def of(cls, patient: Ints, values: Floats) -> Self:
        """A patient's rows are together. Where patients are few, stretches of rows stand in."""
        known = ~np.isnan(values)
        values, starts = values[known], changes(patient[known])
        if starts.sum() < FEWEST_GROUPS:
            starts = changes(np.arange(len(values)) * STRETCHES // max(len(values), 1))
        firsts = np.flatnonzero(starts)
        pairs = np.array([np.minimum.reduceat(values, firsts), np.maximum.reduceat(values, firsts)])
        return cls([pairs.clip(-LARGEST, LARGEST)], len(values))

    def usual(self) -> "UsualRange":
        """Without the most extreme quarter of the patients, so that they cannot hide each other."""
        least, greatest = np.sort(np.hstack(self.pairs))
        skipped = min(len(least) // 4, MOST_OUTLYING)
        if self.count < FEWEST_VALUES or least[skipped] >= greatest[-1 - skipped]:
            return UsualRange(-LARGEST, LARGEST, 0.0)
        low, high = float(least[skipped]), float(greatest[-1 - skipped])
        return UsualRange(low, high, max(low - least[0], greatest[-1] - high) / (high - low))


@dataclass(frozen=True)
class UsualRange:
    low: float
    high: float
    reach: float  # of the farthest value beyond it, in multiples of its width

    def outside(self, values: Floats, widths: float) -> Bools:
        margin = widths * (self.high - self.low)
        return (values < self.low - margin) | (values > self.high + margin)


def exceeded(extremes: Mapping[str, Extremes], widths: float) -> dict[str, UsualRange]:
    """The usual range of each variable that has a value more than `widths` beyond it."""
    ranges = {name: one.usual() for name, one in extremes.items()}
    return {name: one for name, one in ranges.items() if one.reach > widths}
