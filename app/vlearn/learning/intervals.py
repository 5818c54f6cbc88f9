"""How far an estimated value may be from the truth."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import stdtrit

from vlearn.arrays import Bools, Floats, Ints
from vlearn.learning.equation import Equation
from vlearn.learning.transitions import NOBODY, blocks

LEVEL = 0.95
FEWEST_PATIENTS = 5  # with fewer, periods of time stand in for patients
PERIODS = 20
MOST_LEVERAGE = 0.9
JACKKNIFE_LEVERAGE = -1.0, 0.5  # past these, one row's correction would be mostly noise


@dataclass(frozen=True)
class Influence:
    """An estimate, and how the rows moved it, in units of `scale`."""

    estimate: float
    scale: float
    shares: Floats  # [terms]: the estimate, less `correction`, is this sum of the utilities
    terms: Floats  # [terms]
    reference: Floats  # [clusters]
    relearning: Floats  # [terms]: the part that changes with the data a policy is learned from
    correction: float  # for bias; already part of the estimate

    def __sub__(self, other: Self) -> Self:
        return type(self)(
            self.estimate - other.estimate,
            self.scale,
            self.shares - other.shares,
            self.terms - other.terms,
            self.reference - other.reference,
            self.relearning - other.relearning,
            self.correction - other.correction,
        )


@dataclass(frozen=True)
class Clusters:
    """Groups of rows that are taken to be independent of one another."""

    terms: Ints
    reference: Ints  # NOBODY for a state that is given, and so has no noise

    def __len__(self) -> int:
        return 1 + int(max(self.terms.max(), self.reference.max()))


class Linearizer:
    """Finds the influence of the rows on any policy's value."""

    def __init__(self, equation: Equation, clusters: Clusters, *, corrected: bool = True) -> None:
        self.equation, self.corrected = equation, corrected
        reference = equation.transitions.reference
        # How far each cluster's states pull the mean of Φ over the reference.
        self._pulls = np.zeros((len(clusters), equation.basis.size))
        if (clusters.reference != NOBODY).all():
            for rows in blocks(len(reference)):
                cluster = clusters.reference[rows]
                firsts = np.flatnonzero(np.diff(cluster, prepend=NOBODY))
                centred = equation.basis(reference[rows]) - equation.reference_mean
                np.add.at(self._pulls, cluster[firsts], np.add.reduceat(centred, firsts))
            self._pulls /= len(reference)

    def __call__(self, weights: Floats, unsteadiness: Floats | float = 0.0) -> Influence:
        """`unsteadiness` is each weight's standard error, for a policy that was learned.

        A term with high leverage draws the fit to itself and so hides its own error; if
        `corrected`, its residual is enlarged to make up for that (MacKinnon and White's HC2).
        Such terms also draw a discounted value toward that of the logged policy, most of all
        where the log became nearly deterministic. The jackknife over terms takes that bias out.
        """
        equation, count = self.equation, len(weights)
        solution = equation.solve(weights)
        projection = solution.matrix.T @ equation.weight_matrix
        inverse = np.linalg.solve(projection @ solution.matrix + equation.penalty, projection)
        reach, errors, correction = np.empty(count), np.empty(count), 0.0
        for rows, phi, difference in equation.blocks():
            reach[rows] = phi @ (equation.reference_mean @ inverse) / count
            errors[rows] = equation.utility[rows] - difference @ solution.theta
            if self.corrected:
                leverage = np.einsum("ij,ij->i", difference @ inverse, phi) * weights[rows] / count
                if equation.discount:
                    held = leverage.clip(*JACKKNIFE_LEVERAGE)
                    correction += (weights[rows] * reach[rows] * errors[rows]) @ (held / (1 - held))
                errors[rows] /= np.sqrt(1 - leverage.clip(0, MOST_LEVERAGE))
        return Influence(
            solution.value + equation.scale * float(correction),
            equation.scale,
            shares=weights * reach,
            terms=weights * reach * errors,
            reference=self._pulls @ solution.theta,
            relearning=unsteadiness * reach * errors,
            correction=float(correction),
        )


def amplification(influence: Influence, weights: Floats, discount: float) -> float:
    """How much the solve magnifies noise in the utility, beside a plain weighted mean of it.

    Unlike a condition number, it ignores directions that do not bear on the value.
    """
    plain = weights / weights.sum() / (1 - discount)
    return float(np.linalg.norm(influence.shares) / np.linalg.norm(plain))


def extrapolation(influence: Influence) -> float:
    """The negative weights on the utilities, as a share of the sum of all.

    A true value is a sum of utilities with positive weights. Only a model that reaches beyond the
    logged states needs negative ones.
    """
    total = influence.shares.sum()
    return float(-influence.shares.clip(max=0).sum() / total) if total > 0 else 1.0


def clustered_error(influence: Influence, clusters: Clusters) -> tuple[float, float]:
    """The standard error from each cluster's total influence, and its degrees of freedom.

    In cross-fitting, each fold both values a policy and shapes those that the others value. That
    makes folds covary, by at most the sum of the squares of `relearning`. The correction for bias
    is taken to be as uncertain as it is large.
    """
    totals = np.bincount(clusters.terms, influence.terms, len(clusters)) + influence.reference
    # Clusters of unequal say tell as much as a smaller number of equal ones (Satterthwaite).
    says = np.bincount(clusters.terms, influence.shares**2).astype(float)
    count = max(effective_size(says), 2.0)
    variance = totals @ totals * count / (count - 1) + influence.relearning @ influence.relearning
    variance += influence.correction**2
    return influence.scale * float(np.sqrt(variance)), count - 1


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
