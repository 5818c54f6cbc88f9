"""Whether logged probabilities are those of the actions that were taken."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from vlearn.arrays import Bools, Floats, Ints

SURE = 4  # standard errors; many tests are made, and sound data should pass them all
TOLERANCE = 0.02  # rounded probabilities miss by less


@dataclass(frozen=True)
class Calibration:
    """Sums [actions, columns] of r·x, where r = 1{A = a} / probability - 1 and a was on offer.

    If `probability` is that of the action taken, r has mean 0 whatever x was known before.
    """

    rows: Floats  # [actions, 1]
    total: Floats
    observed: Floats  # Σr²x²
    expected: Floats  # Σx²·E[r²]

    @classmethod
    def of(cls, action: Ints, probability: Floats, offered: Bools, columns: Floats) -> Self:
        taken = action[:, None] == np.arange(offered.shape[1])
        probability = np.maximum(probability, 1e-100)[:, None]
        # Only the taken action's probability is known; the others are taken to share the rest.
        others = np.maximum(offered.sum(axis=1, keepdims=True) - 1, 1)
        chances = np.where(taken, probability, np.maximum(1 - probability, 1e-6) / others)
        residuals, squares = (taken / probability - 1) * offered, columns**2
        return cls(
            offered.sum(axis=0)[:, None] * 1.0,
            residuals.T @ columns,
            residuals.T**2 @ squares,
            ((1 / chances - 1) * offered).T @ squares,
        )

    @property
    def means(self) -> Floats:
        return self.total / np.maximum(self.rows, 1)

    @property
    def errors(self) -> Floats:
        return np.sqrt(np.maximum(self.observed, self.expected)) / np.maximum(self.rows, 1)

    @property
    def scores(self) -> Floats:
        """Each mean in standard errors."""
        return self.means / np.maximum(self.errors, 1e-300)

    @property
    def excess(self) -> Floats:
        """Positive where a mean is further from 0 than chance or rounding would put it."""
        return np.abs(self.means) - np.maximum(SURE * self.errors, TOLERANCE)
