"""Terms of the estimating equation, as columns for a regression on the action."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vlearn.arrays import Floats
from vlearn.learning.bases import Basis
from vlearn.learning.policy import renormalize
from vlearn.learning.scaling import product, with_intercept
from vlearn.learning.transitions import Transitions


@dataclass(frozen=True)
class Rows:
    terms: Transitions
    basis: Basis
    discount: float
    design: Floats  # [rows, 1 + features]
    utility: Floats  # standardized
    centres: Floats  # [rows, actions]: under `weights`, the actions were drawn from these
    weights: Floats

    @cached_property
    def now(self) -> Floats:
        return self.basis.scaling(self.terms.state.columns)

    @cached_property
    def following(self) -> Floats:
        return self.basis.scaling(self.terms.next_state.columns)

    @cached_property
    def phi(self) -> Floats:
        return with_intercept(self.basis.expand(self.now))

    @cached_property
    def taken(self) -> Floats:
        """[rows, actions]: 1 for the action taken."""
        return np.equal.outer(np.arange(self.terms.actions), self.terms.action).T * 1.0

    @cached_property
    def surprise(self) -> Floats:
        """(taken - centres) × design. The state cannot predict it, so no baseline biases it."""
        return self.interactions(self.taken - self.centres)

    def interactions(self, actions: Floats) -> Floats:
        """Each column of `actions` but the first, times each column of the design."""
        return (actions.T[1:, None] * self.design.T).reshape(-1, len(self.design)).T

    def ahead(self, shifts: Floats, action: int = 0) -> Floats:
        """γΦ(S′) as it would have been after `action`, given the effects on the next state."""
        change = (np.arange(self.terms.actions) == action) - self.taken
        moved = self.following + product(self.interactions(change), shifts)
        phi = with_intercept(self.basis.expand(moved))
        if (ends := self.terms.terminal).any():
            # An exit keeps the difference between the actions; the direct effect settles the rest.
            phi[ends] -= with_intercept(self.basis.expand(self.following[ends]))
        phi *= self.discount
        return phi

    def moments(self, *columns: Floats) -> Floats:
        """The weighted sums of products of the columns."""
        block = np.hstack(columns)
        block *= np.sqrt(self.weights[:, None])
        return block.T @ block


def centring(transitions: Transitions, start: Floats) -> tuple[Floats, Floats]:
    """Probabilities [terms, actions], and weights under which the actions were drawn from them.

    Only with two actions does the probability of the one taken give the others.
    """
    if transitions.actions == 2:
        taken = np.equal.outer(np.arange(2), transitions.action)
        probability = transitions.probability
        return np.where(taken, probability, 1 - probability).T, np.ones(len(transitions))
    centres = renormalize(start, transitions.state.allowed)
    return centres, np.minimum(transitions.weights(centres), np.sqrt(len(transitions)))
