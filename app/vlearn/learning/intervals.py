"""How far an estimated value may be from the truth."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import stdtrit

from vlearn.arrays import Bools, Floats, Ints
from vlearn.learning.equation import Equation, Solution
from vlearn.learning.transitions import NOBODY, blocks

LEVEL = 0.95
FEWEST_PATIENTS = 5  # with fewer, periods of time stand in for patients
PERIODS = 20


@dataclass(frozen=True)
class Influence:
    """An estimate, and how much each row moved it, in units of `scale`."""

    estimate: float
    scale: float
    terms: Floats
    reference: Floats

    def __sub__(self, other: Self) -> Self:
        return type(self)(
            self.estimate - other.estimate,
            self.scale,
            self.terms - other.terms,
            self.reference - other.reference,
        )


@dataclass(frozen=True)
class Clusters:
    """Groups of rows that are taken to be independent of one another."""

    terms: Ints
    reference: Ints  # NOBODY for a state that is given, and so has no noise


def influence(equation: Equation, solution: Solution, weights: Floats) -> Influence:
    """Linearize the value that `solution` gives for these importance weights."""
    reference = equation.transitions.reference
    values = np.concatenate(
        [equation.basis(reference[rows]) @ solution.theta for rows in blocks(len(reference))]
    )
    terms = weights * (equation.slopes(solution) / equation.scale)
    return Influence(solution.value, equation.scale, terms, (values - values.mean()) / len(values))


def amplification(equation: Equation, solution: Solution, weights: Floats) -> float:
    """How much the solve magnifies noise in the utility, beside a plain weighted mean of it.

    The value is a weighted sum of the utilities, and this compares the sizes of the two sets of
    weights. Unlike a condition number, it ignores directions that do not bear on the value.
    """
    pull = equation.weight_matrix @ solution.matrix @ solution.adjoint
    implied = weights * np.concatenate([phi @ pull for _, phi, _ in equation.blocks()])
    plain = weights / weights.mean() / (1 - equation.discount)
    return float(np.linalg.norm(implied) / np.linalg.norm(plain))


def clustered_error(influence: Influence, clusters: Clusters) -> tuple[float, float]:
    """The standard error from each cluster's total influence, and its degrees of freedom."""
    logged = clusters.reference != NOBODY
    totals = np.bincount(
        np.r_[clusters.terms, clusters.reference[logged]],
        np.r_[influence.terms, influence.reference[logged]],
    )
    sizes = np.bincount(clusters.terms)
    # Clusters of unequal size say as much as a smaller number of equal ones.
    count = max(float(sizes.sum() ** 2 / (sizes**2).sum()), 2.0)
    error = float(np.linalg.norm(totals)) * np.sqrt(count / (count - 1))
    return influence.scale * error, count - 1


def paper_error(influence: Influence) -> tuple[float, float]:
    """Luckett et al. (2020, Theorem 4.2): uncorrelated terms, a fixed reference, no correction."""
    return influence.scale * float(np.linalg.norm(influence.terms)), np.inf


def margin(error: float, freedom: float) -> float:
    """Half the width of the interval, by Student's t."""
    return error * float(stdtrit(freedom, (1 + LEVEL) / 2))


def periods(counted: Bools) -> Ints:
    """Cut the rows into consecutive runs that each hold about as many `counted` ones."""
    total = int(counted.sum())
    before = np.minimum(np.cumsum(counted) - counted, total - 1)
    return np.asarray(before * min(PERIODS, total) // total)


def effective_size(weights: Floats) -> float:
    """How many equally weighted rows would say as much as these (Kish)."""
    if not weights.any():
        return 0.0
    shares = weights / weights.max()
    return float(shares.sum() ** 2 / (shares**2).sum())
