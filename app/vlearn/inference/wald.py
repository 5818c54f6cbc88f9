"""Intervals and tests from estimates and their sandwich covariance."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from vlearn.arrays import Floats, Ints

LEVEL = 0.05


class Interval(NamedTuple):
    """One number with its 95% interval, and the two-sided test that it is 0."""

    estimate: float
    standard_error: float
    low: float
    high: float
    p_value: float
    degrees_of_freedom: int


@dataclass(frozen=True)
class Estimates:
    """P coefficients from n patients, with n − P − Q degrees of freedom.

    A coefficient that few of the patients inform has fewer, and so has whatever includes it.
    """

    values: Floats
    covariance: Floats
    freedoms: Ints  # of each coefficient

    @property
    def degrees_of_freedom(self) -> int:
        return int(self.freedoms.min())

    def interval(self, weights: Floats) -> Interval:
        """The t interval of a weighted sum of the coefficients."""
        estimate, freedom = float(weights @ self.values), int(self.freedoms[weights != 0].min())
        error = float(np.sqrt(max(float(weights @ self.covariance @ weights), 0)))
        half_width = float(special.stdtrit(freedom, 1 - LEVEL / 2)) * error
        p_value = float(2 * special.stdtr(freedom, -abs(estimate) / error)) if error else 1.0
        return Interval(
            estimate, error, estimate - half_width, estimate + half_width, p_value, freedom
        )

    def intervals(self) -> list[Interval]:
        return [self.interval(unit) for unit in np.eye(len(self.values))]

    def test(self) -> tuple[float, float]:
        """F and its p-value, for the hypothesis that all are 0 (Liao et al., 2016).

        Hotelling's T² = βᵀV⁻¹β, times (n − P − Q) / (P·(n − Q − 1)), is F(P, n − P − Q).
        """
        terms, freedom = len(self.values), self.degrees_of_freedom
        spread = np.sqrt(np.diag(self.covariance))
        spread[spread == 0] = 1
        z = self.values / spread
        squared = z @ np.linalg.pinv(self.covariance / np.outer(spread, spread)) @ z
        statistic = float(squared * freedom / (terms * (freedom + terms - 1)))
        return statistic, float(special.fdtrc(terms, freedom, statistic))
