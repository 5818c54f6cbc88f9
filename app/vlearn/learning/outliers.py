"""Bounds that keep one patient's values, or one row's weight, from deciding a fit."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from vlearn.arrays import Bools, Floats, Ints
from vlearn.learning.intervals import FEWEST_PATIENTS

MOST_OUTLYING = 10  # patients; what more of them show is taken to be real
USUAL_FLOOR = 0.05


@dataclass(frozen=True)
class Fence:
    """Winsorization: a value over `margin` beyond [low, high] is set to the nearer of the two."""

    low: float = -np.inf
    high: float = np.inf
    margin: float = 0.0

    @classmethod
    def around(cls, extremes: Floats, spans: float) -> Self:
        """From each patient's extremes [2, patients], less the one or two (or 1%) most extreme.

        Counting patients and not rows keeps a long tail, or a rare event, that several of them
        show. The margin is `spans` times the range that remains; without a range there is no fence.
        """
        least, greatest = (np.sort(one[~np.isnan(one)]) for one in extremes)
        skipped = 1 if len(least) < 20 else min(max(len(least) // 100, 2), MOST_OUTLYING)
        if len(least) < 5 * skipped:
            return cls()
        low, high = float(least[skipped]), float(greatest[-1 - skipped])
        return cls(low, high, spans * (high - low)) if low < high else cls()

    def outside(self, values: Floats) -> Bools:
        return (values < self.low - self.margin) | (values > self.high + self.margin)

    def __call__(self, values: Floats) -> Floats:
        return np.where(self.outside(values), values.clip(self.low, self.high), values)


def spreads(utility: Floats, patient: Ints) -> Floats:
    """Each patient's variance, taken to be smaller where they have few rows. Numbered from 0."""
    counts = np.bincount(patient)
    squares = (utility - (np.bincount(patient, utility) / counts)[patient]) ** 2
    return np.asarray(np.bincount(patient, squares) / np.maximum(counts, FEWEST_PATIENTS))


def widest_spread(spreads: Floats) -> float:
    """Twice the largest, but for a twentieth of the patients. A wider one's rows weigh less."""
    if len(spreads) < FEWEST_PATIENTS:
        return np.inf
    usual = np.sort(spreads)[-1 - max(len(spreads) // 20, 1)]
    return 2 * float(max(usual, spreads.mean())) or np.inf


def least_probability(terms: int, floor: float, start: Floats) -> float:
    """Probabilities are raised to 1/√n, which truncates importance weights at √n.

    A probability that the study's own floor or start gives is never raised.
    """
    return min(terms**-0.5, floor or USUAL_FLOOR, float(start.min()))
