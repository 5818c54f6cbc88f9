"""The importance-weighted estimating equation of V-learning (Luckett et al. 2020, section 2).

Λ(θ) = mean of w·(U + γΦ(S′)ᵀθ - Φ(S)ᵀθ)·Φ(S) = b - Aθ, and θ minimizes ΛᵀΩΛ + λ‖θ‖², with
the intercept unpenalized. A policy enters only through its importance weights w.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from vlearn.arrays import Floats
from vlearn.errors import InvalidInput
from vlearn.learning.bases import Basis
from vlearn.learning.scaling import centre_and_scale
from vlearn.learning.transitions import Transitions, blocks

WeightMatrix = Literal["identity", "whitened"] | Floats

VALUE_PENALTY = 1e-5  # λ, unless the study sets it
KEPT_ENTRIES = 10_000_000  # a larger Φ is computed again at each pass, to bound memory
JITTER = 1e-12  # keeps a solve defined where columns of Φ coincide


@dataclass(frozen=True)
class Solution:
    """The equation solved for one policy. All but `value` is in standardized utility."""

    value: float  # over the reference states, in the utility's units
    theta: Floats
    matrix: Floats  # A
    remainder: Floats  # Λ(θ), which the penalty keeps from 0
    adjoint: Floats  # (AᵀΩA + λI)⁻¹ν, where ν is the mean of Φ over the reference


class Equation:
    """The parts of the equation that all policies share."""

    def __init__(
        self,
        transitions: Transitions,
        basis: Basis,
        discount: float,
        penalty: float = 1e-6,
        weight_matrix: WeightMatrix = "whitened",
    ) -> None:
        self.transitions, self.basis, self.discount = transitions, basis, discount
        self.utility, self.offset, self.scale = standardized_utility(transitions, discount)
        self._kept = None
        if len(transitions) * basis.size <= KEPT_ENTRIES:
            self._kept = [self._block(slice(None))]
        reference = transitions.reference
        totals = [basis(reference[rows]).sum(axis=0) for rows in blocks(len(reference))]
        self.reference_mean: Floats = np.sum(totals, axis=0) / len(reference)
        gram = np.sum([phi.T @ phi for _, phi, _ in self.blocks()], axis=0) / len(transitions)
        self.weight_matrix = weighting(weight_matrix, basis.name, gram)
        self.penalty = ridge(basis.size, penalty)

    def blocks(self) -> Iterator[tuple[slice, Floats, Floats]]:
        """Some rows at a time: their slice, Φ(S), and Φ(S) - γΦ(S′)."""
        yield from self._kept or map(self._block, blocks(len(self.transitions)))

    def solve(self, weights: Floats) -> Solution:
        """θ and the value for the policy with these importance weights [terms]."""
        matrix, target = np.zeros((self.basis.size,) * 2), np.zeros(self.basis.size)
        shares = weights / len(weights)
        for rows, phi, difference in self.blocks():
            weighted = phi.T * shares[rows]
            matrix += weighted @ difference
            target += weighted @ self.utility[rows]
        projection = matrix.T @ self.weight_matrix
        sides = np.column_stack([projection @ target, self.reference_mean])
        theta, adjoint = _solve(projection @ matrix + self.penalty, sides).T
        value = self.offset + self.scale * float(self.reference_mean @ theta)
        return Solution(value, theta, matrix, target - matrix @ theta, adjoint)

    def slopes(self, solution: Solution) -> Floats:
        """The exact derivative of the value in each term's weight [terms].

        A weight times its slope is that term's influence on the value.
        """
        pull = self.weight_matrix @ solution.matrix @ solution.adjoint
        slack = self.weight_matrix @ solution.remainder
        slopes = np.empty(len(self.transitions))
        for rows, phi, difference in self.blocks():
            errors = self.utility[rows] - difference @ solution.theta
            slopes[rows] = (phi @ pull) * errors + (phi @ slack) * (difference @ solution.adjoint)
        return slopes * (self.scale / len(slopes))

    def errors(self, solution: Solution) -> Floats:
        """U + γV(S′) - V(S) for each term, in standardized utility."""
        fitted = [difference @ solution.theta for _, _, difference in self.blocks()]
        return self.utility - np.concatenate(fitted)

    def _block(self, rows: slice) -> tuple[slice, Floats, Floats]:
        terms = self.transitions[rows]
        phi = self.basis(terms.state)
        carried = self.discount * ~terms.terminal[:, None]
        difference = phi - carried * self.basis(terms.next_state)
        return rows, np.asfortranarray(phi), np.asfortranarray(difference)


def weighting(choice: WeightMatrix, basis: str, gram: Floats) -> Floats:
    """Ω, for the named basis with these second moments."""
    size = len(gram)
    if not isinstance(choice, str):
        if choice.shape != (size, size):
            raise InvalidInput(
                f"The weight matrix has {len(choice)} rows, but the {basis} basis "
                f"has {size} terms here, intercept first. Give a {size} × {size} matrix.",
                field="estimator.weight_matrix",
            )
        return choice
    if choice == "identity":
        return np.eye(size)
    return np.asarray(np.linalg.inv(gram + 1e-6 * np.eye(size)), dtype=float)


def ridge(size: int, penalty: float) -> Floats:
    """λI, but for the intercept."""
    return np.diag(np.r_[0.0, np.full(size - 1, penalty)] + JITTER)


def regularized_inverse(matrix: Floats, omega: Floats, penalty: Floats) -> Floats:
    """(AᵀΩA + λI)⁻¹AᵀΩ, which takes b to θ."""
    projection = matrix.T @ omega
    return _solve(projection @ matrix + penalty, projection)


def _solve(matrix: Floats, sides: Floats) -> Floats:
    try:
        return np.asarray(np.linalg.solve(matrix, sides))
    except np.linalg.LinAlgError:
        # One enormous weight can drown the penalty in rounding.
        return np.asarray(np.linalg.lstsq(matrix, sides)[0])


def standardized_utility(transitions: Transitions, discount: float) -> tuple[Floats, float, float]:
    """The utility with its units removed, and the `offset` and `scale` that restore a value."""
    goes_on = ~transitions.terminal
    typical = transitions.utility[goes_on] if discount and goes_on.any() else transitions.utility
    centre, scale = centre_and_scale(typical)
    offset = centre / (1 - discount)
    # Centring lowers every value by `offset`, the 0 that follows a terminal row included.
    removed = np.where(goes_on, centre, offset)
    return transitions.utility / scale - removed / scale, offset, scale
