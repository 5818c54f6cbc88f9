"""The power of the test for no effect, and the patients that it needs.

Liao, Klasnja, Tewari and Murphy (2016) for a numeric outcome, and Cohn, Qian and Murphy (2023)
for one that is 0 or 1. Each array has an entry for each of a patient's decisions.
"""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np
from scipy import special

from vlearn.arrays import Floats, Ints

MOST_PATIENTS = 100_000_000


@dataclass(frozen=True)
class FTest:
    """An F(P, N − P − Q) test whose noncentrality is N times `noncentrality`."""

    noncentrality: float
    effect_terms: int  # P
    control_terms: int  # Q
    level: float

    @property
    def fewest_patients(self) -> int:
        return self.effect_terms + self.control_terms + 1

    def power(self, patients: float) -> float:
        freedom = self.effect_terms, patients - self.effect_terms - self.control_terms
        critical = special.fdtri(*freedom, 1 - self.level)
        missed = special.ncfdtr(*freedom, patients * self.noncentrality, float(critical))
        # SciPy gives NaN where the chance of a miss is too small to work out.
        return 1 - float(np.nan_to_num(missed))

    def patients(self, power: float) -> int | None:
        """The fewest that give `power`, unless that is more than MOST_PATIENTS."""
        sizes = range(self.fewest_patients, MOST_PATIENTS + 1)
        position = bisect_left(sizes, power, key=self.power)
        return sizes[position] if position < len(sizes) else None


def polynomial(day: Ints, terms: int) -> Floats:
    """[decisions, terms]: a basis of the polynomials in the day. Power is the same in any."""
    return np.vander(day / max(day.max(), 1), terms, increasing=True)


def trend(day: Ints, mean: float, initial: float, peak: float | None = None) -> Floats:
    """The line from `initial` on day 0 that has this mean; or the parabola that turns on `peak`."""
    shape = day if peak is None else day * (day - 2 * peak)
    return initial + (mean - initial) * shape / float(shape.mean())


def numeric_noncentrality(effect: Floats, probability: Floats, availability: Floats) -> float:
    """dᵀ[Σ τ·p(1 − p)·ZZᵀ]d = Σ τ·p(1 − p)·effect², where the standardized effect is Zᵀd."""
    return float(np.sum(availability * probability * (1 - probability) * effect**2))


def binary_noncentrality(
    basis: Floats, effect: Floats, untreated: Floats, probability: Floats, availability: Floats
) -> float:
    """βᵀMΣ⁻¹Mβ, where m = fᵀβ is the log relative risk and μ the chance of a 1 if untreated.

    With c = τ·p(1 − p)·μ: M = Σ c·e^(pm)·ffᵀ and Σ = Σ c·e^(2pm)·((1 − p)e^(−m) + p − μ)·ffᵀ.
    """
    p, c = probability, availability * probability * (1 - probability) * untreated
    m_beta = basis.T @ (c * np.exp(p * effect) * effect)
    variance = c * np.exp(2 * p * effect) * ((1 - p) * np.exp(-effect) + p - untreated)
    return float(m_beta @ np.linalg.solve(basis.T * variance @ basis, m_beta))
